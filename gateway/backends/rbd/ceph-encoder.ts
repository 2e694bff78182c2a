/** The inputs of Ceph's object classes. */

export function encodeText(text: string): Buffer {
  const bytes = Buffer.from(`\0\0\0\0${text}`);
  bytes.writeUInt32LE(bytes.length - 4);
  return bytes;
}

export function encodeInt64(value: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigInt64LE(BigInt(value));
  return bytes;
}

/** Undefined means the head. */
export const encodeSnapshotId = (id: number | undefined) => encodeInt64(id ?? -2);

/** A structure of version 1. */
export function encodeStruct(...fields: Buffer[]): Buffer {
  const bytes = Buffer.concat([Buffer.of(1, 1, 0, 0, 0, 0), ...fields]);
  bytes.writeUInt32LE(bytes.length - 6, 2);
  return bytes;
}
