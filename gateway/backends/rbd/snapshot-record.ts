import type { CephDecoder } from './ceph-decoder.js';

/** Reads the answer of the class method `rbd.snapshot_get`. `type` is a `SnapshotType`. */
export function decodeSnapshotRecord(record: CephDecoder): { type: number; name: string } {
  const { body } = record.struct();
  body.take(8); // the id
  return { type: body.struct().body.u32(), name: body.text() };
}
