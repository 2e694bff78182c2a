/** Finds what a folder has of a cluster: stopped OSDs, their mounts, exports of placement groups, and loose objects. */
import type { Dirent } from 'node:fs';
import { opendir, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { BlockgateError, Errno, errnoOf, messageOf, systemError } from '../../../../native/errors.js';
import type { Cleanup } from '../../../cleanup.js';
import { log } from '../../../log.js';
import { FORMAT_1_HEADER_SUFFIX } from '../../rbd/object-names.js';
import { gatherArchive } from '../osd/export-archive.js';
import { KEEPER_FOLDER_PREFIX, KeeperLink } from '../osd/keeper-link.js';
import { isGroupName, MountedOsd } from '../osd/mounted-osd.js';
import type { FolderPlace } from './address.js';
import { isToolOrFileStoreName, parseObjectFileName, resemblesData } from './file-names.js';
import { FolderCalls } from './folder-calls.js';
import { FolderContents } from './folder-contents.js';
import { ObjectFile } from './object-file.js';
import { unlessTimedOut } from './object-store.js';

/** The first shows a mounted OSD's objects a second time; the second is closed to all but root. */
const SKIPPED_FOLDERS = ['by_bitwise_hash', 'lost+found'];
const BLUESTORE_FILES = ['block', 'fsid', 'type'];

export class FolderWalk {
  readonly contents: FolderContents;
  /** Set if part of the folder could not be listed, so that no loose object is known to be absent. */
  listingFailure: BlockgateError | undefined;
  readonly #calls: FolderCalls;
  readonly #visited = new Set<string>();
  readonly #misnamed: string[] = [];
  readonly #stoppedOsds: string[] = [];

  /** Stopped OSDs stay open until `cleanup`. */
  static async through({ path, keeperPath }: FolderPlace, cleanup: Cleanup): Promise<FolderWalk> {
    const walk = new FolderWalk(path);
    await walk.#walk(path);
    if (walk.#stoppedOsds.length > 0) await walk.#openStoppedOsds(keeperPath, cleanup);
    const [example] = walk.#misnamed;
    if (example !== undefined) {
      const count = walk.#misnamed.length;
      log.warn(`${count} file(s) such as ${example} are ignored. To have one read, name it exactly as its object`);
    }
    return walk;
  }

  private constructor(path: string) {
    this.#calls = new FolderCalls(path);
    this.contents = new FolderContents(this.#calls);
  }

  async #list(folder: string): Promise<Dirent[]> {
    const entries: Dirent[] = [];
    const list = async (noteProgress: () => void) => {
      // Links to folders are followed, since that is how the disks of several OSDs are brought together.
      const real = await realpath(folder);
      if (this.#visited.has(real)) return;
      this.#visited.add(real);
      for await (const entry of await opendir(folder, { bufferSize: 1024 })) {
        entries.push(entry);
        noteProgress();
      }
    };
    await this.#calls.ask(`list ${folder}`, list).catch(
      unlessTimedOut((error) => {
        this.listingFailure ??= systemError(errnoOf(error), `list ${folder}`, 'Check the path and its permissions');
      }),
    );
    return entries.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  #statIfThere(path: string) {
    return this.#calls.ask(`examine ${path}`, () => stat(path).catch(() => undefined));
  }

  /** FileStore names its folders alike, and has the objects' files right in them. */
  async #toolGroupsAmong(folder: string, names: string[]): Promise<string[]> {
    const groupNames: string[] = [];
    for (const name of names.filter(isGroupName))
      if (await this.#statIfThere(join(folder, name, 'all'))) groupNames.push(name);
    return groupNames;
  }

  async #walk(folder: string): Promise<void> {
    const entries = await this.#list(folder);
    const names = entries.map(({ name }) => name);
    if (BLUESTORE_FILES.every((name) => names.includes(name))) {
      this.#stoppedOsds.push(folder);
      return;
    }
    const groupNames = await this.#toolGroupsAmong(folder, names);
    const isMount = groupNames.length > 0 || (names.includes('meta') && names.includes('type'));
    if (isMount) await new MountedOsd({ path: folder, label: folder }, this.contents).gather(groupNames);
    const done = new Set(isMount ? [...groupNames, 'meta', 'type'] : []);
    for (const entry of entries) if (!done.has(entry.name)) await this.#visit(entry, join(folder, entry.name));
  }

  async #visit(entry: Dirent, path: string): Promise<void> {
    const target = entry.isSymbolicLink() ? await this.#statIfThere(path) : entry;
    const isFolder = target?.isDirectory() === true;
    const name = parseObjectFileName(entry.name);
    const isUsersFolder = isFolder && entry.name.endsWith(FORMAT_1_HEADER_SUFFIX);
    if (name !== undefined && !isUsersFolder) {
      this.contents.addCopy(new ObjectFile(path, name, this.#calls, { isFolder }));
    } else if (isFolder) {
      if (!SKIPPED_FOLDERS.includes(entry.name) && !entry.name.startsWith(KEEPER_FOLDER_PREFIX)) await this.#walk(path);
    } else if (target === undefined) {
      this.contents.noteFlaw(`the link ${path} leads nowhere, so objects that should be behind it are missing`);
    } else if (resemblesData(entry.name)) {
      this.#misnamed.push(path);
    } else if (target.isFile() && !isToolOrFileStoreName(entry.name)) {
      await gatherArchive(path, this.contents);
    }
  }

  /** One that cannot be opened is as good as lost, which the others may make up for. */
  async #openStoppedOsds(keeperPath: string, cleanup: Cleanup): Promise<void> {
    const { contents } = this;
    const keeper = new KeeperLink(keeperPath);
    cleanup.add(() => keeper.close());
    contents.hasOsds = true;
    const osds = await keeper.open(this.#stoppedOsds);
    const failures = osds.flatMap((osd) =>
      'failure' in osd ? `cannot open the OSD in ${osd.folder}: ${osd.failure}` : [],
    );
    if (failures.length === osds.length && contents.copies.size === 0)
      throw new BlockgateError(Errno.EIO, failures.join('; '));
    for (const failure of failures) contents.noteFlaw(`${failure}. Going on without it`);
    for (const osd of osds) {
      if (!('mountPath' in osd)) continue;
      const mounted = new MountedOsd({ path: osd.mountPath, label: osd.folder, isTemporary: true }, contents);
      await this.#calls
        .listNames(osd.mountPath)
        .then((names) => mounted.gather(names.filter(isGroupName)))
        .catch(unlessTimedOut((error) => contents.noteFlaw(`going on without ${osd.folder}: ${messageOf(error)}`)));
    }
  }
}
