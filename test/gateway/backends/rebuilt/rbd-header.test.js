import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { decodeObjectInfo, decodeSnapSet } from '#dist/gateway/backends/rebuilt/osd/object-attributes.js';
import { decodeFormat1Header, decodeFormat2Header } from '#dist/gateway/backends/rebuilt/rbd-header.js';
import { parseObjectFileName } from '#dist/gateway/backends/rebuilt/stores/file-names.js';
import { placeOf } from '#dist/gateway/layout/striping.js';
import { damageAt, damaged, resultOrRefusal } from '../../../support/corruption.js';
import {
  format1Header,
  headerOmap,
  parentRecord,
  snapshotRecord,
  struct,
  text,
  u8,
  u64,
} from '../../../support/rbd-encoding.js';

const decode = (omap) => decodeFormat2Header(new Map(Object.entries(omap)), 'the header');

const OMAP = headerOmap('ab12', 1e9, 20, {
  features: u64(0x83),
  stripe_unit: u64(65536),
  stripe_count: u64(3),
  data_pool_id: u64(7),
  parent: parentRecord('cd34', 4, 5000),
  snapshot_0000000000000009: snapshotRecord(9, 'nine', 2e9, 7000),
});

test('a header from before Nautilus has a parent in each snapshot', () => {
  const oldParent = (pool, id, overlap) => struct(1, 1, u64(pool), text(id), u64(pool < 0 ? -2 : 4), u64(overlap));
  const oldSnapshot = (id, parent) => struct(4, 1, u64(id), text(`s${id}`), u64(8192), u64(1), parent, u8(0), u64(0));
  const { parent, snapshots } = decode(
    headerOmap('ab12', 4096, 22, {
      snapshot_5: oldSnapshot(5, oldParent(2, 'cd34', 512)),
      snapshot_8: oldSnapshot(8, oldParent(-1, '', 0)),
    }),
  );
  const link = { poolId: 2, namespace: undefined, imageId: 'cd34', snapshotId: 4 };
  assert.equal(parent, undefined);
  assert.deepEqual(snapshots, [
    { id: 5, name: 's5', sizeBytes: 8192, parent: { link, overlapBytes: 512 } },
    { id: 8, name: 's8', sizeBytes: 8192, parent: undefined },
  ]);
});

test('a corrupt snapshot record costs that snapshot alone', () => {
  const { snapshots, snapshotFlaws } = decode({ ...OMAP, snapshot_000000000000000a: u8(8) });
  assert.deepEqual(
    snapshots.map(({ name, parent }) => [name, parent.overlapBytes]),
    [['nine', 7000]],
  );
  assert.match(snapshotFlaws.join(), /snapshot_000000000000000a in the header is corrupt/);
});

test('impossible and migrating headers are refused', () => {
  assert.throws(() => decode({ ...OMAP, order: u8(40) }), /no power of two from 4K to 32M/);
  assert.throws(() => decode({ ...OMAP, stripe_unit: u64(0) }), /stripe unit of 0/);
  assert.throws(() => decode({ ...OMAP, size: u64(-1) }), /beyond 2\^53/);
  assert.throws(() => decode({ ...OMAP, object_prefix: text('../x') }), /no object prefix/);
  assert.throws(() => decode({ ...OMAP, migration: u8(1) }), /migrating/);
});

function assertUsable(header) {
  if (header === undefined) return;
  assert.match(header.prefix, /^[\w.-]+$/);
  for (const { sizeBytes } of [header, ...header.snapshots]) {
    assert.ok(sizeBytes >= 0 && sizeBytes <= 2 ** 53);
    const { objectNumber, objectOffset } = placeOf(header.striping, sizeBytes);
    assert.ok(Number.isSafeInteger(objectNumber) && objectOffset < header.striping.objectBytes);
  }
}

test('any damage to a format 2 header gives a usable one or a refusal', async () => {
  const key = fc.constantFrom(...Object.keys(OMAP));
  const property = fc.asyncProperty(
    key,
    damageAt(fc.nat(80)),
    fc.option(fc.nat(60), { nil: undefined, freq: 2 }),
    async (name, damage, end) =>
      assertUsable(
        await resultOrRefusal(() => decode({ ...OMAP, [name]: damaged(OMAP[name], damage).subarray(0, end) })),
      ),
  );
  await fc.assert(property, { numRuns: 3000 });
});

test('a format 1 header decodes to what was encoded, and with any damage to a usable one or a refusal', async () => {
  const snapshot = fc.record(
    { id: fc.maxSafeNat(), name: fc.string({ minLength: 1 }), sizeBytes: fc.maxSafeNat() },
    { noNullPrototype: true },
  );
  const property = fc.asyncProperty(
    fc.maxSafeNat(),
    fc.array(snapshot),
    damageAt(fc.nat(200)),
    async (size, snapshots, damage) => {
      const bytes = format1Header('rb.0.1066.2ae8944a', size, 22, snapshots);
      const header = decodeFormat1Header(bytes, 'the header');
      assert.deepEqual([header.sizeBytes, header.snapshots], [size, snapshots]);
      assertUsable(await resultOrRefusal(() => decodeFormat1Header(damaged(bytes, damage), 'the header')));
    },
  );
  await fc.assert(property, { numRuns: 1000 });
});

test("any bytes as an OSD's attributes decode or are refused", async () => {
  const body = fc.array(fc.constantFrom(0, 0, 0, 0, 0, 0, 1, 3, 255), { maxLength: 200, size: 'max' });
  const property = fc.asyncProperty(body, fc.boolean(), async (bytes, isClone) => {
    const record = struct(17, 8, Buffer.from(bytes));
    const snapSet = await resultOrRefusal(() => decodeSnapSet(record, 'it'));
    const info = await resultOrRefusal(() => decodeObjectInfo(record, isClone, 'it'));
    assert.ok((snapSet?.cloneIds.length ?? 0) + (info?.snapshotIds.length ?? 0) <= bytes.length);
  });
  await fc.assert(property, { numRuns: 1000 });
});

test('file names tell the object and which copy of it', () => {
  const [v1, v2] = ['rb.0.1066.2ae8944a.00000000000a', 'rbd_data.10ab.000000000000001f'];
  const escaped = v2.replace('_', '\\u');
  const cases = [
    [v2, v2, 'head'],
    [`${v2}@16`, v2, 16],
    [`#1:5f474f80:::${v2}:head#`, v2, 'head'],
    [`#1:5f474f80:my_ns::${v2}:1a#`, v2, 26],
    [`0#1:5f474f80:::${v2}:head#`, v2, 'head', 0],
    ['#1:5f474f80:::rbd_id.a%3ab:head#', 'rbd_id.a:b', 'head'],
    [`${escaped}__head_F2F2E2FA__1`, v2, 'head'],
    [`${escaped}__10_F2F2E2FA_my\\uns_1`, v2, 16],
    [`${escaped}__snapdir_F2F2E2FA__1`, v2, 'snapdir'],
    [`${escaped}__head_F2F2E2FA__1_ffffffffffffffff_2`, v2, 'head', 2],
    [`${v1}__head_F2F2E2FA__3`, v1, 'head'],
    [`${v1}__head_F2F2E2FA`, v1, 'head'],
    ['my\\uvm.rbd__head_F2F2E2FA__3', 'my_vm.rbd', 'head'],
  ];
  for (const [name, object, copy, shard] of cases) {
    const parsed = parseObjectFileName(name);
    assert.deepEqual([parsed?.object, parsed?.copy, parsed?.shard], [object, copy, shard], name);
  }
  for (const name of [`1#1:5f474f80:::${v2}:head#1c`, `${escaped}__head_F2F2E2FA__1_1c_2`])
    assert.equal(parseObjectFileName(name).generation, 0x1c, name);
  for (const name of ['notes.txt', `${v2}.bak`, `${v1}0`, 'rbd_data.10ab'])
    assert.equal(parseObjectFileName(name), undefined, name);
});
