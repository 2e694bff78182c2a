/**
 * Buffers for whole objects and shards. Each few megabytes of fresh ones would cost a full garbage collection. Unlike a
 * block of the arena, one need not be given back, so a read that has stalled can simply keep it.
 */
import { KIB, MIB } from '../../../native/memory.js';

const MAX_SPARE_BYTES = 64 * MIB;
/** Smaller ones would only make the list long. */
const MIN_SPARE_BYTES = 64 * KIB;

const taken = new WeakSet<Buffer>();
/** Oldest first. */
const spares: Buffer[] = [];
let spareBytes = 0;

/** With whatever its last user left in it. */
export function takeBuffer(length: number): Buffer {
  const index = spares.findLastIndex((spare) => spare.length === length);
  const [spare] = index < 0 ? [] : spares.splice(index, 1);
  spareBytes -= spare?.length ?? 0;
  const bytes = spare ?? Buffer.allocUnsafeSlow(length);
  taken.add(bytes);
  return bytes;
}

/** For when nothing will touch them again. A buffer from elsewhere is left alone. */
export function giveBack(buffers: Iterable<Buffer>): void {
  for (const bytes of buffers) {
    if (!taken.delete(bytes) || bytes.length < MIN_SPARE_BYTES) continue;
    spares.push(bytes);
    spareBytes += bytes.length;
  }
  while (spareBytes > MAX_SPARE_BYTES) spareBytes -= (spares.shift() as Buffer).length;
}
