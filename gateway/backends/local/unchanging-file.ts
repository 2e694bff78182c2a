import { stat } from 'node:fs/promises';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import type { HeldFile } from '../../../native/held-file.js';
import type { BlockDevice, Borrower, Completion, Range } from '../../device.js';
import { DeviceWrapper } from '../../devices/base.js';
import type { OpenContext } from '../../devices/open-context.js';

const CHECK_MS = 1000;

async function traceOf(file: HeldFile): Promise<string> {
  const { size, mtimeNs } = await file.calls.run(() => stat(file.route, { bigint: true }));
  return `${size} ${mtimeNs}`;
}

/** A file whose reader remembers some of it. It is lost once a program that ignores locks has written to it. */
export class UnchangingFile extends DeviceWrapper {
  readonly #timer = setInterval(() => this.#check().catch(() => {}), CHECK_MS).unref();
  #loss: BlockgateError | undefined;
  #isClosed = false;

  static async watch(inner: BlockDevice, file: HeldFile, context: OpenContext): Promise<UnchangingFile> {
    return new UnchangingFile(inner, file, await traceOf(file), context);
  }

  private constructor(
    inner: BlockDevice,
    private readonly file: HeldFile,
    private readonly trace: string,
    private readonly context: OpenContext,
  ) {
    super(inner);
  }

  #check(): Promise<void> {
    return this.file.calls.share('changes', async () => {
      if (this.#isClosed || this.#loss !== undefined || (await traceOf(this.file)) === this.trace) return;
      this.#loss = new BlockgateError(
        Errno.ESTALE,
        `${this.file.name} was changed while in use`,
        'Stop what writes to it',
      );
      this.context.onLost?.(this.#loss);
    });
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#loss === undefined) super.read(offset, length, address, done);
    else done.complete(Errno.EIO);
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    return this.#loss === undefined && super.lend(offset, length, borrower);
  }

  override dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    return this.#loss === undefined ? super.dataRanges(offset, length, maxRanges) : Promise.reject(this.#loss);
  }

  override async refresh(): Promise<void> {
    await this.#check();
    if (this.#loss !== undefined) throw this.#loss;
    await super.refresh();
  }

  override close(): Promise<void> {
    this.#isClosed = true;
    clearInterval(this.#timer);
    return super.close();
  }
}
