/** Mounts candidates below one folder, and says which it leaves out. */
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { mountAt } from '../../gateway/mount-table.js';
import { Errno, errnoOf, messageOf } from '../../native/errors.js';
import { onPath } from '../host/paths.js';
import { detachMount } from '../mount/kernel-mount.js';
import type { Tools } from '../pools/tool.js';
import { pruneFolders, unmountFilesystem } from './browse-folder.js';
import type { Candidate } from './candidates.js';
import { checkSelfContained, type Filesystem, identify, mountFilesystem, mountSubvolumes } from './filesystem.js';
import { withLoopDevice } from './loop-device.js';

export class Mounter {
  readonly problems: string[] = [];
  mountedCount = 0;

  /** `cleanup` unmounts it all again. */
  constructor(
    private readonly tools: Tools,
    private readonly top: string,
    private readonly cleanup: Cleanup,
  ) {}

  readonly #report = (problem: string): void => {
    this.problems.push(problem);
    log.warn(problem);
  };

  /** Rejects only if the disk or a tool does not answer. */
  async mount({ place, file, isContainer }: Candidate): Promise<void> {
    const filesystem = await identify(this.tools, file);
    if (filesystem?.isMountable) {
      await this.#inFolder(place, filesystem, (directory) => this.#mountOn(directory, place, file, filesystem));
    } else if (filesystem === undefined) {
      if (!isContainer) this.#report(`${place} is left out: it has no filesystem that blkid recognises`);
    } else if (filesystem.type === 'crypto_LUKS') {
      this.#report(`${place} (crypto_LUKS) is left out: it is locked. Name a file with its passphrase as --key-file`);
    } else if (!isContainer || filesystem.type !== 'LVM2_member') {
      this.#report(`${place} (${filesystem.type}) is left out: that is no filesystem`);
    }
  }

  /** The folder stays only if `mountOn` succeeds. */
  async #inFolder(place: string, { type }: Filesystem, mountOn: (directory: string) => Promise<void>): Promise<void> {
    const directory = join(this.top, place);
    this.cleanup.add(() => pruneFolders(this.top, directory));
    try {
      await onPath(directory, `create ${directory}`, () => mkdir(directory, { recursive: true }));
      await mountOn(directory);
      this.mountedCount++;
      log.info(`mounted ${type} on ${directory}`);
    } catch (error) {
      if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
      await pruneFolders(this.top, directory);
      this.#report(`${place} (${type}) is left out: ${messageOf(error)}`);
    }
  }

  async #mountOn(directory: string, place: string, file: string, filesystem: Filesystem): Promise<void> {
    const { tools, cleanup } = this;
    await checkSelfContained(tools, file, filesystem);
    await withLoopDevice(file, async (device) => {
      await mountFilesystem(tools, device, directory, filesystem, this.#report);
      const mount = await mountAt(directory);
      if (mount === undefined) return;
      cleanup.add(() => unmountFilesystem(mount));
      if (filesystem.type !== 'btrfs' || mount.root === '/') return;
      await this.#inFolder(`${place}~subvolumes`, filesystem, async (beside) => {
        await mountSubvolumes(tools, device, beside);
        cleanup.add(() => detachMount({ directory: beside, device: mount.device }));
      });
    });
  }
}
