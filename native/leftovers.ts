/**
 * Descriptors, mappings and Ceph handles belong to the process, so they outlive a worker thread that
 * crashes. A worker declares what it holds, and whoever supervises it can then free what was left.
 */
import type { Address } from './ffi.js';

export type NativeResource =
  | { kind: 'descriptor'; fd: number }
  | { kind: 'memory'; address: Address; length: number }
  | { kind: 'file-mapping'; address: Address; length: number }
  | { kind: 'rbd-journaled-lock'; pool: Address; header: string }
  | { kind: 'rbd-image'; handle: Address }
  | { kind: 'rbd-quiesce-watch'; image: Address; watch: number; counters: Address }
  | { kind: 'rados-pool'; handle: Address }
  | { kind: 'rados-client'; handle: Address };

/** Hears of a resource under a number, and of that number alone once the holder frees it. */
export type ResourceListener = (id: number, resource?: NativeResource) => void;

let listener: ResourceListener | undefined;
let lastId = 0;

export function reportResourcesTo(supervisor: ResourceListener): void {
  listener = supervisor;
}

/** Declares a resource. Call the returned function just before freeing it. */
export function declareResource(resource: NativeResource): () => void {
  const id = ++lastId;
  listener?.(id, resource);
  return () => listener?.(id);
}
