import type { Dirent } from 'node:fs';
import { opendir, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { type BlockgateError, errnoOf, systemError } from '../../../../native/errors.js';
import { log } from '../../../log.js';
import { FORMAT_1_HEADER_SUFFIX } from '../../rbd/object-names.js';
import { type CopyKind, parseObjectFileName, resemblesData } from './file-names.js';
import { FolderCalls } from './folder-calls.js';
import { ObjectFile } from './object-file.js';
import { unlessTimedOut } from './object-store.js';
import { type Choice, chooseReplica } from './replicas.js';

/** The first shows a mounted OSD's objects a second time; the second is closed to all but root. */
const SKIPPED_FOLDERS = ['by_bitwise_hash', 'lost+found'];

/** The files of RBD objects anywhere under one folder, as of when it was walked. */
export class FolderIndex {
  /** Set if part of the folder could not be listed, so that no object is known to be absent. */
  listingFailure: BlockgateError | undefined;
  readonly #files = new Map<string, ObjectFile[]>();
  readonly #choices = new Map<ObjectFile, Promise<Choice>>();
  readonly #visited = new Set<string>();
  readonly #misnamed: string[] = [];

  readonly #calls: FolderCalls;

  private constructor(readonly path: string) {
    this.#calls = new FolderCalls(path);
  }

  static async build(path: string, mayBePartial: boolean): Promise<FolderIndex> {
    const index = new FolderIndex(path);
    await index.#walk(path);
    if (index.listingFailure && (!mayBePartial || index.#files.size === 0)) throw index.listingFailure;
    const [example] = index.#misnamed;
    if (example !== undefined) {
      const count = index.#misnamed.length;
      log.warn(`${count} file(s) such as ${example} are ignored. To have one read, name it exactly as its object`);
    }
    return index;
  }

  async #walk(folder: string): Promise<void> {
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
    entries.sort((a, b) => (a.name < b.name ? -1 : 1));
    for (const entry of entries) await this.#visit(entry, join(folder, entry.name));
  }

  async #visit(entry: Dirent, path: string): Promise<void> {
    const target = entry.isSymbolicLink()
      ? await this.#calls.ask(`examine ${path}`, () => stat(path).catch(() => undefined))
      : entry;
    const isFolder = target?.isDirectory() === true;
    const name = parseObjectFileName(entry.name);
    const isUsersFolder = isFolder && entry.name.endsWith(FORMAT_1_HEADER_SUFFIX);
    if (name !== undefined && !isUsersFolder) {
      this.#files.set(name.object, [...this.filesOf(name.object), new ObjectFile(path, name, isFolder, this.#calls)]);
    } else if (isFolder) {
      if (!SKIPPED_FOLDERS.includes(entry.name)) await this.#walk(path);
    } else if (target === undefined) {
      log.warn(`the link ${path} leads nowhere. Objects that should be behind it will read as holes`);
    } else if (resemblesData(entry.name)) {
      this.#misnamed.push(path);
    }
  }

  get objectNames(): string[] {
    return [...this.#files.keys()];
  }

  filesWithPrefix(prefix: string): ObjectFile[] {
    return [...this.#files].flatMap(([object, files]) => (object.startsWith(`${prefix}.`) ? files : []));
  }

  filesOf(object: string): readonly ObjectFile[] {
    return this.#files.get(object) ?? [];
  }

  /** The best replica of one copy of an object; undefined if there is none. Differences are logged once. */
  choose(object: string, copy: CopyKind, pool?: string): Promise<Choice> | undefined {
    const isWanted = ({ name }: ObjectFile) => name.copy === copy && (pool === undefined || name.pool === pool);
    const replicas = this.filesOf(object).filter(isWanted);
    const [first] = replicas;
    if (first === undefined) return undefined;
    const known = this.#choices.get(first);
    if (known !== undefined) return known;
    const choosing = chooseReplica(replicas);
    this.#choices.set(first, choosing);
    choosing.then(
      ({ remark }) => remark && log.warn(remark),
      () => this.#choices.delete(first),
    );
    return choosing;
  }
}
