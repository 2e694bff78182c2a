import { openDevice } from '../../gateway/backends/open-device.js';
import { Cleanup } from '../../gateway/cleanup.js';
import type { BlockDevice } from '../../gateway/device.js';
import { flushDevice, readBytes, writeBytes } from '../../gateway/io/device-io.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';
import { prepareDisk } from '../sources/prepare-disk.js';
import { formatSource } from '../sources/source.js';
import { diskOf } from '../sources/source-context.js';
import type { Disk, OpenOptions } from './types.js';

/** A transfer passes through native memory, this much at a time. */
const PIECE_BYTES = 8 * MIB;

class OpenDisk implements Disk {
  readonly #underWay = new Set<Promise<unknown>>();
  #closed: Promise<void> | undefined;

  constructor(
    private readonly label: string,
    private readonly device: BlockDevice,
    private readonly cleanup: Cleanup,
  ) {}

  get sizeBytes(): number {
    return this.device.sizeBytes;
  }

  get readOnly(): boolean {
    return this.device.readOnly;
  }

  read(offset: number, length: number): Promise<Uint8Array> {
    return this.#run(async () => {
      await this.#checkRange(offset, length);
      if (length <= PIECE_BYTES) return readBytes(this.device, offset, length);
      const bytes = Buffer.alloc(length);
      for (let at = 0; at < length; at += PIECE_BYTES) {
        bytes.set(await readBytes(this.device, offset + at, Math.min(PIECE_BYTES, length - at)), at);
      }
      return bytes;
    });
  }

  write(offset: number, bytes: Uint8Array): Promise<void> {
    return this.#run(async () => {
      // Anything else, a string above all, would be written as some other bytes.
      if (!(bytes instanceof Uint8Array)) throw new BlockgateError(Errno.EINVAL, 'write takes a Uint8Array');
      if (this.readOnly)
        throw new BlockgateError(Errno.EROFS, `${this.label} is read-only`, 'Open a volume with { writable: true }');
      await this.#checkRange(offset, bytes.length);
      for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
        await writeBytes(this.device, offset + at, bytes.subarray(at, at + PIECE_BYTES));
      }
    });
  }

  flush(): Promise<void> {
    return this.#run(async () => (this.readOnly ? undefined : flushDevice(this.device)));
  }

  close(): Promise<void> {
    this.#closed ??= Promise.allSettled(this.#underWay).then(() => this.cleanup.run());
    return this.#closed;
  }

  async #run<Result>(operation: () => Promise<Result>): Promise<Result> {
    if (this.#closed !== undefined) throw new BlockgateError(Errno.EBADF, `${this.label} is closed`);
    const result = operation();
    this.#underWay.add(result);
    return result.finally(() => this.#underWay.delete(result));
  }

  async #checkRange(offset: number, length: number): Promise<void> {
    const isRange = [offset, length].every((value) => Number.isSafeInteger(value) && value >= 0);
    // The volume may have grown since it was opened.
    if (isRange && length > this.sizeBytes - offset) await this.device.refresh();
    if (isRange && length <= this.sizeBytes - offset) return;
    throw new BlockgateError(
      Errno.EINVAL,
      `${length} bytes at ${offset} are not a range within the ${this.sizeBytes} bytes of ${this.label}`,
    );
  }
}

/** Opens a source, written as on the command line, on the calling thread and without the object cache. */
export function openSource(text: string, options: OpenOptions = {}): Promise<Disk> {
  return Cleanup.onFailure(async (cleanup) => {
    const source = await diskOf(text, options);
    const prepared = await prepareDisk(source, { readOnly: options.writable !== true, direct: options.direct });
    cleanup.add(() => prepared.release());
    const device = await openDevice(prepared.spec);
    cleanup.add(() => device.close());
    return new OpenDisk(formatSource(source), device, cleanup);
  });
}
