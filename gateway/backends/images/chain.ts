/** Opens the files that a container names. Whoever made it chose those names, so they are confined. */
import { readlink, realpath, stat } from 'node:fs/promises';
import { dirname, isAbsolute } from 'node:path';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import { HeldFile } from '../../../native/held-file.js';
import { O_PATH } from '../../../native/libc-files.js';
import { Cleanup } from '../../cleanup.js';
import type { BlockDevice } from '../../device.js';
import { CorruptionError } from '../../layout/on-disk.js';
import type { LayerContext } from '../layer.js';
import { openError } from '../local/claim.js';
import { openLocal } from '../local/open-local.js';
import { Container, type ContainerName } from './container.js';
import { TableCache } from './tables.js';
import { Unpacker } from './unpacker.js';

/** Chains of a thousand exist where a snapshot is taken every day, and a split VMDK has a file for every 2 GB. */
const MAX_FILES = 4000;

type Role = 'parent' | 'extent';

export interface ChainSettings extends ContainerName {
  /** Folders and files that the user allows besides the container's own folder. */
  allowedPaths: string[];
}

const isBelow = (path: string, folder: string) => path.startsWith(folder.endsWith('/') ? folder : `${folder}/`);

/** What the containers of one disk share. */
export class Chain {
  readonly unpacker = new Unpacker();
  readonly #tables = new TableCache();
  readonly #parentInodes = new Set<string>();
  #fileCount = 0;

  constructor(
    private readonly top: ChainSettings,
    readonly context: LayerContext,
  ) {}

  /** The neighbours of a block device are the host's other disks, so only a file has a folder of its own. */
  async #isInOwnFolder(realPath: string): Promise<boolean> {
    const { path } = this.top;
    if (path === undefined || !(await stat(path)).isFile()) return false;
    const folder = await realpath(dirname(path));
    return folder === '/' ? dirname(realPath) === folder : isBelow(realPath, folder);
  }

  async #isAllowed(realPath: string): Promise<boolean> {
    for (const path of this.top.allowedPaths) {
      const allowed = await realpath(path).catch(() => undefined);
      if (allowed !== undefined && (realPath === allowed || isBelow(realPath, allowed))) return true;
    }
    return false;
  }

  /** It judges the file that was found, and not its name, which may lead through links. */
  async #admit(place: HeldFile, role: Role, child: ContainerName): Promise<void> {
    const { kind, inode } = await place.status();
    const realPath = await readlink(place.route);
    if (!((kind === 'file' && (await this.#isInOwnFolder(realPath))) || (await this.#isAllowed(realPath)))) {
      const cause = `${child.label} names the ${role} ${realPath}, which is no file in the folder of ${this.top.label}`;
      throw new BlockgateError(Errno.EPERM, cause, 'If it does belong to the disk, allow it with --allow-parent');
    }
    if (role !== 'parent') return;
    if (this.#parentInodes.has(inode))
      throw new CorruptionError(child.label, `its parent ${realPath} is its own ancestor`);
    this.#parentInodes.add(inode);
  }

  #pathOf(name: string, role: Role, child: ContainerName): string {
    if (isAbsolute(name)) return name;
    // Not `join`: behind a link, ".." does not undo the name before it.
    if (child.path !== undefined) return `${dirname(child.path)}/${name}`;
    const cause = `${child.label} names the ${role} ${name}, but lies in no folder in which to look for it`;
    throw new BlockgateError(Errno.ENOENT, cause, `Download it into the folder of its ${role}`);
  }

  async containerOn(device: BlockDevice, name: ContainerName): Promise<Container> {
    const tables = this.#tables.tablesOf(device, name.label);
    // Taken first, so that a change of the header cannot fall between parsing it and watching it.
    await tables.sliceAt(0, performance.now());
    this.context.noteProgress();
    return new Container(name, device, tables);
  }

  async #open(name: string, role: Role, child: ContainerName): Promise<Container> {
    if (++this.#fileCount > MAX_FILES) {
      const cause = `${this.top.label} is made of more than ${MAX_FILES} files`;
      throw new BlockgateError(Errno.EMFILE, cause, 'Join them with `qemu-img convert`');
    }
    const path = this.#pathOf(name, role, child);
    const action = `open ${path}, the ${role} of ${child.label}`;
    const find = () =>
      Cleanup.onFailure(async (cleanup) => {
        const place = await HeldFile.open(path, O_PATH).catch((error) => {
          if (errnoOf(error) === Errno.EMFILE) throw openError(path, error);
          throw systemError(errnoOf(error), action, 'Put it there, or correct its name in the image');
        });
        cleanup.add(() => place.close());
        await this.#admit(place, role, child);
        return place;
      });
    const place = await BlockingCalls.of(`the filesystem of ${dirname(path)}`).promptly(action, find, {
      discard: (late) => late.close(),
    });
    const spec = { kind: 'local', path, heldFd: place.fd, readOnly: true, mustNotChange: true } as const;
    const device = await openLocal(spec, this.context).finally(() => place.close());
    return Cleanup.onFailure((cleanup) => {
      cleanup.add(() => device.close());
      return this.containerOn(device, { label: path, path });
    });
  }

  topContainer(device: BlockDevice): Promise<Container> {
    return this.containerOn(device, this.top);
  }

  openParent(name: string, child: ContainerName): Promise<Container> {
    return this.#open(name, 'parent', child);
  }

  openExtent(name: string, descriptor: ContainerName): Promise<Container> {
    return this.#open(name, 'extent', descriptor);
  }
}
