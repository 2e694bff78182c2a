/**
 * Carries word of failed requests from a worker to the main thread, in shared memory. It holds one, and counts those
 * that follow until that is taken, so a flood of errors costs neither messages nor memory.
 */

const Cell = { TEXT_BYTES: 0, LEFT_OUT: 1 } as const;
const CELLS_BYTES = 2 * Int32Array.BYTES_PER_ELEMENT;
export const FAILURE_BOX_BYTES = 512;

export class FailureBox {
  readonly #cells: Int32Array;
  readonly #text: Buffer;

  constructor(memory: ArrayBufferLike, byteOffset: number) {
    this.#cells = new Int32Array(memory, byteOffset, 2);
    this.#text = Buffer.from(memory, byteOffset + CELLS_BYTES, FAILURE_BOX_BYTES - CELLS_BYTES);
  }

  /** `range` is absent for a request that has none. */
  put(action: string, range: { offset: number; length: number } | undefined, cause: string): void {
    if (Atomics.load(this.#cells, Cell.TEXT_BYTES) > 0) {
      Atomics.add(this.#cells, Cell.LEFT_OUT, 1);
      return;
    }
    const where = range === undefined ? '' : ` of ${range.length} bytes at offset ${range.offset}`;
    Atomics.store(this.#cells, Cell.TEXT_BYTES, this.#text.write(`${action}${where}: ${cause}`));
  }

  take(): { text: string; leftOut: number } | undefined {
    const textBytes = Atomics.load(this.#cells, Cell.TEXT_BYTES);
    if (textBytes === 0) return undefined;
    const text = this.#text.toString('utf8', 0, textBytes);
    Atomics.store(this.#cells, Cell.TEXT_BYTES, 0);
    return { text, leftOut: Atomics.exchange(this.#cells, Cell.LEFT_OUT, 0) };
  }
}
