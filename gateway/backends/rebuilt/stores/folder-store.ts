import { BlockgateError, Errno } from '../../../../native/errors.js';
import type { Address } from '../../../../native/ffi.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { log } from '../../../log.js';
import { decodeSnapSet, SNAP_SET_ATTRIBUTE, type SnapSet } from '../osd/object-attributes.js';
import type { FolderPlace } from './address.js';
import type { CopyKind } from './file-names.js';
import type { FolderIndex } from './folder-index.js';
import type { HeldCopy, JoinedObject } from './held-copy.js';
import { type ObjectFacts, type ObjectStore, OmapBuilder } from './object-store.js';

async function readSnapSet(copy: HeldCopy): Promise<SnapSet | undefined> {
  const bytes = await copy.attribute(SNAP_SET_ATTRIBUTE);
  // What was read, or found missing, counts only if the file is still the same.
  await copy.stat();
  if (copy.group && bytes === undefined) throw new CorruptionError(copy.path, 'it lacks its snapset attribute');
  return bytes && decodeSnapSet(bytes, `the SnapSet of ${copy.path}`);
}

/** Objects in files, where it falls to the reader to pick the copy that belongs to a snapshot. */
export class FolderStore implements ObjectStore {
  readonly toleratesTimeouts = false;
  readonly #snapSets = new WeakMap<JoinedObject, SnapSet | undefined>();
  #hasWarnedOfGuessing = false;

  constructor(
    private readonly index: FolderIndex,
    readonly place: FolderPlace,
    readonly snapshotId: number | undefined,
  ) {}

  get hasGaps(): boolean {
    return this.index.hasGaps(this.place.home);
  }

  get hasMetGuesses(): boolean {
    return this.index.hasMetGuesses;
  }

  doubtAbout(name: string): string | undefined {
    return this.index.doubtAbout(name, this.place.home);
  }

  async read(name: string, offset: number, length: number, address: Address): Promise<number | undefined> {
    const object = await this.#find(name);
    if (object === undefined) return undefined;
    const heldBytes = Math.max(0, Math.min(length, object.sizeBytes - offset));
    await object.read(offset, heldBytes, address);
    return heldBytes;
  }

  async stat(name: string): Promise<ObjectFacts | undefined> {
    const object = await this.#find(name);
    return object && { sizeBytes: object.sizeBytes, version: object.version, path: object.path };
  }

  async omap(name: string, keyPrefix?: string): Promise<Map<string, Buffer>> {
    const read = async (copy: HeldCopy) => {
      const omap = new OmapBuilder(name, keyPrefix);
      await copy.addOmapTo(omap);
      return omap.entries;
    };
    return (await (await this.#head(name))?.ask('omap', read)) ?? new Map();
  }

  async *names(): AsyncGenerator<string[]> {
    yield this.index.objectNames(this.place.home);
  }

  #copyOf(name: string, copy: CopyKind): Promise<JoinedObject | undefined> {
    return this.index.find(name, copy, this.place.home);
  }

  #find(name: string): Promise<JoinedObject | undefined> {
    return this.snapshotId === undefined ? this.#head(name) : this.#asOfSnapshot(name, this.snapshotId);
  }

  async #head(name: string): Promise<JoinedObject | undefined> {
    const head = await this.#copyOf(name, 'head');
    return head?.info?.isWhiteout ? undefined : head;
  }

  async #asOfSnapshot(name: string, snapshotId: number): Promise<JoinedObject | undefined> {
    const snapSet = await this.#snapSetOf(name);
    if (snapSet === undefined) return this.#guessAsOfSnapshot(name, snapshotId);
    if (snapshotId > snapSet.lastSnapshotId) return this.#head(name);
    const cloneId = snapSet.cloneIds.find((id) => id >= snapshotId);
    if (cloneId === undefined) return undefined;
    const isOlderThan = (servedIds: number[] = []) => servedIds.length > 0 && servedIds.every((id) => id > snapshotId);
    if (isOlderThan(snapSet.snapshotIdsByClone.get(cloneId))) return undefined;
    const clone = await this.#copyOf(name, cloneId);
    if (clone !== undefined) return isOlderThan(clone.info?.snapshotIds) ? undefined : clone;
    throw new BlockgateError(Errno.EIO, `the copy of ${name} for snapshot ${cloneId} is not in ${this.place.path}`);
  }

  async #snapSetOf(name: string): Promise<SnapSet | undefined> {
    const holder = (await this.#copyOf(name, 'head')) ?? (await this.#copyOf(name, 'snapdir'));
    if (holder === undefined) return undefined;
    if (!this.#snapSets.has(holder)) this.#snapSets.set(holder, await holder.ask('snapset', readSnapSet));
    return this.#snapSets.get(holder);
  }

  async #guessAsOfSnapshot(name: string, snapshotId: number): Promise<JoinedObject | undefined> {
    // A placement group has just said that there is no head, so any clone in one is an outdated copy's.
    const files = this.index.filesOf(name, this.place.home).filter(({ group }) => group === undefined);
    const copies = files.map((file) => file.name.copy);
    const cloneId = Math.min(
      ...copies.filter((copy): copy is number => typeof copy === 'number' && copy >= snapshotId),
    );
    if (copies.length > 0 && cloneId !== snapshotId && !this.#hasWarnedOfGuessing) {
      this.#hasWarnedOfGuessing = true;
      log.warn(
        `objects such as ${name} lack their snapset attribute, so one that was first written after snapshot ` +
          `${snapshotId} will show in it. Copy them with their attributes to be exact`,
      );
    }
    return cloneId === Infinity ? this.#head(name) : this.#copyOf(name, cloneId);
  }
}
