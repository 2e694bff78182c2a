import { setImmediate as nextTurn } from 'node:timers/promises';
import { KIB } from '../../../../native/memory.js';
import { CorruptionError, hasTextAt, uint64At } from '../../../layout/on-disk.js';
import { type Container, CUT_SHORT } from '../container.js';

/** A few bytes are wanted of each large record, and all of a stretch of small ones. */
const [SPARSE_READ_BYTES, DENSE_READ_BYTES] = [4 * KIB, 256 * KIB];
const MAX_DENSE_GAP_BYTES = 32 * KIB;

/** Walks through a file of records. */
export class Cursor {
  position = 0;
  #bytes: Buffer = Buffer.alloc(0);
  #bytesAt = 0;

  constructor(
    readonly container: Container,
    private readonly noteProgress: () => void,
  ) {}

  get remainingBytes(): number {
    return this.container.device.sizeBytes - this.position;
  }

  corrupt(flaw: string, remedy = 'Export it again'): CorruptionError {
    return new CorruptionError(this.container.label, flaw, remedy);
  }

  /** The next bytes, or as many as are left. It stays where it is. */
  async peek(wantedBytes: number): Promise<Buffer> {
    const length = Math.min(wantedBytes, this.remainingBytes);
    const gapBytes = this.position - (this.#bytesAt + this.#bytes.length);
    if (this.position < this.#bytesAt || gapBytes + length > 0) {
      const isDense = this.position > 0 && gapBytes < MAX_DENSE_GAP_BYTES;
      const readBytes = Math.max(length, isDense ? DENSE_READ_BYTES : SPARSE_READ_BYTES);
      // What the kernel has cached arrives at once, so a long walk must give way of its own accord.
      await nextTurn();
      this.#bytes = await this.container.read(this.position, Math.min(readBytes, this.remainingBytes), 'next record');
      this.#bytesAt = this.position;
      this.noteProgress();
    }
    return this.#bytes.subarray(this.position - this.#bytesAt, this.position - this.#bytesAt + length);
  }

  skip(length: number): void {
    if (length > this.remainingBytes)
      throw this.corrupt(`it ends before the record at byte ${this.position} does`, CUT_SHORT);
    this.position += length;
  }

  async take(length: number): Promise<Buffer> {
    const bytes = await this.peek(length);
    this.skip(length);
    return bytes;
  }

  async takeUint64(): Promise<number> {
    return uint64At(await this.take(8), 0);
  }

  async takeTag(): Promise<string> {
    return (await this.take(1)).toString('latin1');
  }

  /** Steps over `text`, if that comes next. */
  async accept(text: string): Promise<boolean> {
    const isThere = hasTextAt(await this.peek(text.length), 0, text);
    if (isThere) this.skip(text.length);
    return isThere;
  }
}
