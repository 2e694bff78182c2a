import { constants } from 'node:fs';
import { Errno, errnoOf, messageOf, systemError } from '../../native/errors.js';
import { Fallocate, Seek } from '../../native/libc.js';
import { Cleanup } from '../cleanup.js';
import { type BlockDevice, ZeroFlag } from '../device.js';
import { type ExportStats, OPERATIONS, Operation } from '../export-stats.js';
import { completed, flushDevice } from '../io/device-io.js';
import { reactor } from '../io/reactor.js';
import { log } from '../log.js';
import { blockStatus } from '../nbd/block-status.js';
import { Status } from '../nbd/protocol.js';
import { NO_COHORT } from '../pending-requests.js';
import { type FileDevice, type FileHost, openFileDevice } from './file-device.js';
import type { FileGrant, TreePath } from './file-tree.js';

export const opensForWriting = (flags: number) => (flags & (constants.O_WRONLY | constants.O_RDWR)) !== 0;

/** One open file of the tree, on the thread of its engine. It gives a device the rules of a file of fixed size. */
export class OpenFile {
  readonly id: number;
  readonly device: BlockDevice;
  readonly stats: ExportStats | undefined;
  readonly grant: FileGrant;
  readonly #cleanup: Cleanup;
  #requestCount = 0;
  #onIdle: (() => void) | undefined;
  #closed: Promise<void> | undefined;

  /** `flags` are those of open(2). */
  static async open(host: FileHost, path: TreePath, flags: number): Promise<OpenFile> {
    return OpenFile.of(host, path, await host.tree.open(path, opensForWriting(flags)));
  }

  /** It takes the grant over. */
  static of(host: FileHost, path: TreePath, grant: FileGrant): Promise<OpenFile> {
    return Cleanup.onFailure(async (cleanup) => {
      cleanup.add(() => host.tree.release(grant.id));
      const opened = await openFileDevice(host, grant, cleanup).catch((error) => {
        log.warn(`${path.join('/')}: ${messageOf(error)}`);
        throw error;
      });
      const file = new OpenFile(grant, opened, cleanup);
      void host.tree.untilRevoked(grant.id).then(() => file.close());
      return file;
    });
  }

  private constructor(grant: FileGrant, { device, stats }: FileDevice, cleanup: Cleanup) {
    this.id = grant.id;
    this.device = device;
    this.stats = stats;
    this.grant = grant;
    this.#cleanup = cleanup;
  }

  get isIdle(): boolean {
    return this.#requestCount === 0;
  }

  get isClosed(): boolean {
    return this.#closed !== undefined;
  }

  /** Counts a request until `endRequest`. False once the file is closed or revoked: fail it with EIO. */
  beginRequest(): boolean {
    if (this.#closed !== undefined) return false;
    this.#requestCount++;
    return true;
  }

  endRequest(): void {
    if (--this.#requestCount > 0 || this.#onIdle === undefined) return;
    reactor.yieldToNode();
    this.#onIdle();
  }

  /** Runs `work` as one request. `offset` is for the log. */
  async request<Result>(
    operation: number,
    bytes: number,
    work: () => Promise<Result>,
    offset?: number,
  ): Promise<Result> {
    if (!this.beginRequest()) throw systemError(Errno.EIO, 'use a file whose volume is no longer served');
    const startedAtMs = performance.now();
    const cohort = this.stats?.pending.begin() ?? NO_COHORT;
    let errno = 0;
    try {
      return await work();
    } catch (error) {
      errno = errnoOf(error);
      const action = operation === Operation.OTHER ? 'seek' : (OPERATIONS[operation] as string);
      this.stats?.failures.put(action, offset === undefined ? undefined : { offset, length: bytes }, messageOf(error));
      throw error;
    } finally {
      this.stats?.pending.end(cohort);
      this.stats?.record(operation, bytes, errno, performance.now() - startedAtMs);
      this.endRequest();
    }
  }

  /** How much of a range lies inside the file, which may have grown. Only during a request. */
  async lengthInside(offset: number, length: number): Promise<number> {
    if (length > this.device.sizeBytes - offset) await this.device.refresh();
    return Math.max(0, Math.min(length, this.device.sizeBytes - offset));
  }

  flush(): Promise<void> {
    // A file that nobody can write must not use up an error that a writer has to hear of.
    return this.request(Operation.FLUSH, 0, async () => (this.grant.isWritable ? flushDevice(this.device) : undefined));
  }

  /** fallocate(2). No backend can promise space without changing data, so plain allocation is not offered. */
  async fallocate(mode: number, offset: number, length: number): Promise<void> {
    const kind = mode & ~Fallocate.KEEP_SIZE;
    if (kind !== Fallocate.PUNCH_HOLE && kind !== Fallocate.ZERO_RANGE) throw systemError(Errno.ENOTSUP, 'allocate');
    const zero = async () => {
      const insideBytes = await this.lengthInside(offset, length);
      if (insideBytes < length && mode === kind) throw systemError(Errno.ENOSPC, 'zero beyond the end');
      // A punched hole must read as zeroes, which a trim does not promise.
      const flags = kind === Fallocate.ZERO_RANGE ? ZeroFlag.KEEP_ALLOCATED : 0;
      if (insideBytes > 0) await completed('zero', (done) => this.device.zero(offset, insideBytes, flags, done));
    };
    await this.request(Operation.ZERO, length, zero, offset);
  }

  /** lseek(2) with SEEK_DATA or SEEK_HOLE. */
  async seek(offset: number, whence: number): Promise<number> {
    const found = await this.request(Operation.OTHER, 0, async () => {
      const length = await this.lengthInside(offset, Math.max(1, this.device.sizeBytes - offset));
      const [extent] = length > 0 ? await blockStatus(this.device, { id: 0 }, { offset, length }, true) : [];
      if (extent === undefined) return undefined;
      if ((extent.status === Status.HOLE_AND_ZERO) === (whence === Seek.HOLE)) return offset;
      return whence === Seek.HOLE || extent.length < length ? offset + extent.length : undefined;
    });
    if (found === undefined) throw systemError(Errno.ENXIO, 'seek beyond the data');
    return found;
  }

  /** Lets the requests begun finish, and gives the grant back. */
  close(): Promise<void> {
    this.#closed ??= new Promise<void>((resolve) => {
      this.#onIdle = resolve;
      if (this.#requestCount === 0) resolve();
    })
      .then(() => this.#cleanup.run())
      .catch((error) => log.warn(messageOf(error)));
    return this.#closed;
  }
}
