/** Ceph's encoding, to make the headers that no current cluster writes: old ones, and impossible ones. */
export const u8 = (value) => Buffer.of(value);
export const u32 = (value) => Buffer.from(Uint32Array.of(value).buffer);
export const u64 = (value) => Buffer.from(BigInt64Array.of(BigInt(value)).buffer);
export const text = (value) => Buffer.concat([u32(Buffer.byteLength(value)), Buffer.from(value)]);
export const list = (items) => Buffer.concat([u32(items.length), ...items]);

export function struct(version, oldestReader, ...fields) {
  const body = Buffer.concat(fields);
  return Buffer.concat([u8(version), u8(oldestReader), u32(body.length), body]);
}

export const parentRecord = (imageId, snapshotId, overlapBytes) =>
  struct(2, 2, u64(1), text(''), text(imageId), u64(snapshotId), u8(1), u64(overlapBytes));

export function snapshotRecord(id, name, sizeBytes, overlapBytes) {
  const overlap = overlapBytes === undefined ? [u8(0)] : [u8(1), u64(overlapBytes)];
  return struct(
    8,
    8,
    u64(id),
    text(name),
    u64(sizeBytes),
    u8(0),
    u64(0),
    struct(1, 1, u32(0)),
    u64(0),
    u32(0),
    ...overlap,
  );
}

export function headerOmap(imageId, sizeBytes, order, more = {}) {
  return {
    object_prefix: text(`rbd_data.${imageId}`),
    features: u64(1),
    size: u64(sizeBytes),
    order: u8(order),
    ...more,
  };
}

export function format1Header(prefix, sizeBytes, order, snapshots = []) {
  const start = Buffer.alloc(80);
  start.write('<<< Rados Block Device Image >>>\n');
  start.write(prefix, 40);
  start[76] = order;
  const names = Buffer.from(snapshots.map(({ name }) => `${name}\0`).join(''));
  const records = snapshots.flatMap((snapshot) => [u64(snapshot.id), u64(snapshot.sizeBytes)]);
  return Buffer.concat([start, u64(sizeBytes), u64(0), u64(snapshots.length), u64(names.length), ...records, names]);
}

/** As releases before Luminous wrote it, with the snapshots of a clone in it. */
export function objectInfo({ change = 1, epoch = 9, sizeBytes, snapshotIds }) {
  const empty = struct(1, 1);
  const rest = snapshotIds ? list(snapshotIds.map(u64)) : Buffer.concat([empty, Buffer.alloc(42)]);
  const version = Buffer.concat([u64(change), u32(epoch)]);
  return struct(15, 8, empty, empty, text(''), version, Buffer.alloc(12), empty, u64(sizeBytes), u64(0), rest);
}
