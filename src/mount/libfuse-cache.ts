/** libfuse 2 cannot drop the kernel's cache of a path, and hides the descriptor and the numbers that it takes. */
import { execFile } from 'node:child_process';
import { readdirSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Cleanup } from '../../gateway/cleanup.js';
import { CachedPages } from '../../gateway/fuse/cached-pages.js';
import { Invalidator } from '../../gateway/fuse/invalidator.js';
import { log } from '../../gateway/log.js';
import { PATIENCE_MS } from '../../native/blocking-calls.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import { checked, F_DUPFD_CLOEXEC, libc } from '../../native/libc.js';

const RETRY_MS = 10_000;

/** The descriptors that this process has on /dev/fuse. */
function fuseDescriptors(): number[] {
  const isFuse = (name: string) => {
    try {
      return readlinkSync(`/proc/self/fd/${name}`) === '/dev/fuse';
    } catch {
      // It was closed meanwhile.
      return false;
    }
  };
  return readdirSync('/proc/self/fd').filter(isFuse).map(Number);
}

/**
 * libfuse shows the number of a node as its inode's. Another process asks for it, since one that is killed
 * while it waits for its own mount never ends.
 */
async function nodeIdOf(path: string): Promise<number> {
  const { stdout } = await promisify(execFile)('stat', ['-c', '%i', '--', path], { timeout: PATIENCE_MS });
  return Number(stdout);
}

/** The kernel's cache of a mount that libfuse serves. Make it before mounting, and `connect` it after. */
export class LibfuseCache {
  readonly #earlierFds = fuseDescriptors();
  #invalidator: Invalidator | undefined;

  constructor(private readonly directory: string) {}

  connect(cleanup: Cleanup): void {
    const [found, ...others] = fuseDescriptors().filter((fd) => !this.#earlierFds.includes(fd));
    if (found === undefined || others.length > 0) {
      throw new BlockgateError(
        Errno.EBUSY,
        `cannot tell which descriptor serves ${this.directory}`,
        'Start one mount at a time',
      );
    }
    // libfuse closes its own whenever the mount ends.
    const fd = checked(libc.fcntl(found, F_DUPFD_CLOEXEC, 0), 'share /dev/fuse with libfuse');
    const invalidator = new Invalidator(fd);
    this.#invalidator = invalidator;
    cleanup.add(() => {
      this.#invalidator = undefined;
      void invalidator.close().then(() => libc.close(fd));
    });
  }

  /** For one open file. */
  pagesOf(path: string): CachedPages {
    let nodeId: Promise<number | undefined> | undefined;
    const findNode = () =>
      nodeIdOf(join(this.directory, path)).catch((error) => {
        log.warn(`sendfile and mmap may show old data of ${path}: ${messageOf(error).trim()}`);
        setTimeout(() => (nodeId = undefined), RETRY_MS).unref();
        return undefined;
      });
    return new CachedPages(async (range) => {
      if (this.#invalidator === undefined) return;
      nodeId ??= findNode();
      const found = await nodeId;
      if (found !== undefined) await this.#invalidator?.invalidate(found, range);
    });
  }
}
