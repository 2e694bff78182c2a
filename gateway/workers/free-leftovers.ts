import { BlockingCalls } from '../../native/blocking-calls.js';
import { Errno, systemError } from '../../native/errors.js';
import type { NativeResource } from '../../native/leftovers.js';
import { libc } from '../../native/libc.js';
import { librados } from '../../native/librados.js';
import { librbd } from '../../native/librbd.js';
import { returnMemory } from '../../native/memory.js';
import { leaveLock } from '../backends/rbd/leave-lock.js';
import { answerQuiesce } from '../backends/rbd/watches.js';

/** Users before what they use: librbd writes to descriptors and memory until its image is closed. */
const ORDER: NativeResource['kind'][] = [
  'rbd-quiesce-watch',
  'rbd-journaled-lock',
  'rbd-image',
  'rados-pool',
  'rados-client',
  'file-mapping',
  'descriptor',
  'memory',
];

function free(resource: NativeResource): unknown {
  // Each has a gate of its own, since each may belong to another volume, and any of them may be stalled.
  const calls = new BlockingCalls('what a worker left behind');
  switch (resource.kind) {
    case 'rbd-quiesce-watch': {
      const refuse = () => Promise.reject(systemError(Errno.EIO, 'drain a cache that is gone'));
      return answerQuiesce(resource.image, resource.watch, resource.counters, refuse)(calls.native.bind(calls));
    }
    case 'rbd-journaled-lock':
      return leaveLock(resource.pool, resource.header, calls);
    case 'rbd-image':
      return calls.native(librbd().close, resource.handle);
    case 'rados-pool':
      return librados().closePool(resource.handle);
    case 'rados-client':
      return calls.native(librados().shutdown, resource.handle);
    case 'file-mapping':
      return calls.native(libc.munmap, resource.address, resource.length);
    case 'descriptor':
      return calls.native(libc.close, resource.fd);
    case 'memory':
      // The addresses are never used again, since the kernel may still be reading into them.
      return returnMemory(resource.address, resource.length);
  }
}

/** Frees what a worker held when it ended. Writes that it had in flight land before its claims are given up. */
export async function freeLeftovers(resources: NativeResource[]): Promise<void> {
  for (const kind of ORDER) await Promise.all(resources.filter((each) => each.kind === kind).map(free));
}
