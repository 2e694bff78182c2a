import { alignDown } from '../../native/memory.js';
import type { Range } from '../device.js';

/** Cuts a range at every multiple of `unitBytes`. */
export function* splitRange({ offset, length }: Range, unitBytes: number): Generator<Range> {
  for (let at = offset, end = offset + length; at < end; ) {
    const pieceEnd = Math.min(alignDown(at, unitBytes) + unitBytes, end);
    yield { offset: at, length: pieceEnd - at };
    at = pieceEnd;
  }
}
