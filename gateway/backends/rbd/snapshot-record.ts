import type { CephDecoder } from './ceph-decoder.js';

/** Reads the answer of the class method `rbd.snapshot_get`. `type` is a `SnapshotType`. */
export function decodeSnapshotRecord(record: CephDecoder): { type: number; name: string; cloneCount: number } {
  const { body } = record.struct();
  body.take(8); // the id
  const [type, name] = [body.struct().body.u32(), body.text()];
  body.take(16); // the size and the time
  return { type, name, cloneCount: body.u32() };
}
