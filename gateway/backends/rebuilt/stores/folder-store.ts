import { BlockgateError, Errno } from '../../../../native/errors.js';
import type { Address } from '../../../../native/ffi.js';
import { log } from '../../../log.js';
import { parseDataObjectName } from '../../rbd/object-names.js';
import type { FolderPlace } from './address.js';
import type { FolderIndex } from './folder-index.js';
import { decodeSnapSet, SNAP_SET_ATTRIBUTE, type SnapSet } from './object-attributes.js';
import { type ObjectFacts, type ObjectStore, OmapBuilder } from './object-store.js';
import type { Choice } from './replicas.js';

/** Objects in files, where it falls to the reader to pick the copy that belongs to a snapshot. */
export class FolderStore implements ObjectStore {
  readonly place: FolderPlace;
  readonly snapshotId: number | undefined;
  readonly toleratesTimeouts = false;
  readonly #index: FolderIndex;
  #hasWarnedOfGuessing = false;

  constructor(index: FolderIndex, snapshotId: number | undefined) {
    this.place = { kind: 'folder', path: index.path };
    this.snapshotId = snapshotId;
    this.#index = index;
  }

  async read(name: string, offset: number, length: number, address: Address): Promise<number | undefined> {
    const replica = await this.#find(name);
    if (replica === undefined) return undefined;
    const heldBytes = Math.max(0, Math.min(length, replica.sizeBytes - offset));
    await replica.file.read(offset, heldBytes, address);
    return heldBytes;
  }

  async stat(name: string): Promise<ObjectFacts | undefined> {
    const replica = await this.#find(name);
    if (replica === undefined) return undefined;
    const { sizeBytes, info, changedMs, file } = replica;
    return { sizeBytes, version: info ? `${info.epoch}'${info.change}` : String(changedMs), path: file.dataPath };
  }

  /** Each pool has its own directory and trash, so those of all pools in the folder are joined. */
  async omap(name: string): Promise<Map<string, Buffer>> {
    const omap = new OmapBuilder(name);
    for (const pool of new Set(this.#index.filesOf(name).map((file) => file.name.pool))) {
      await (await this.#index.choose(name, 'head', pool))?.file.addOmapTo(omap);
    }
    return omap.entries;
  }

  async *names(): AsyncGenerator<string[]> {
    yield this.#index.objectNames;
  }

  async #find(name: string): Promise<Choice | undefined> {
    const { listingFailure } = this.#index;
    if (listingFailure && this.#index.filesOf(name).length === 0 && parseDataObjectName(name)) throw listingFailure;
    return this.snapshotId === undefined ? this.#head(name) : this.#asOfSnapshot(name, this.snapshotId);
  }

  async #head(name: string): Promise<Choice | undefined> {
    const head = await this.#index.choose(name, 'head');
    return head?.info?.isWhiteout ? undefined : head;
  }

  async #asOfSnapshot(name: string, snapshotId: number): Promise<Choice | undefined> {
    const snapSet = await this.#snapSetOf(name);
    if (snapSet === undefined) return this.#guessAsOfSnapshot(name, snapshotId);
    if (snapshotId > snapSet.lastSnapshotId) return this.#head(name);
    const cloneId = snapSet.cloneIds.find((id) => id >= snapshotId);
    if (cloneId === undefined) return undefined;
    const isOlderThan = (servedIds: number[] = []) => servedIds.length > 0 && servedIds.every((id) => id > snapshotId);
    if (isOlderThan(snapSet.snapshotIdsByClone.get(cloneId))) return undefined;
    const clone = await this.#index.choose(name, cloneId);
    if (clone !== undefined) return isOlderThan(clone.info?.snapshotIds) ? undefined : clone;
    throw new BlockgateError(Errno.EIO, `the copy of ${name} for snapshot ${cloneId} is not in ${this.place.path}`);
  }

  async #snapSetOf(name: string): Promise<SnapSet | undefined> {
    const holder = await (this.#index.choose(name, 'head') ?? this.#index.choose(name, 'snapdir'));
    const bytes = await holder?.file.attribute(SNAP_SET_ATTRIBUTE);
    // What was read, or found missing, counts only if the file is still the same.
    await holder?.file.stat();
    return bytes && decodeSnapSet(bytes, `the SnapSet of ${name}`);
  }

  async #guessAsOfSnapshot(name: string, snapshotId: number): Promise<Choice | undefined> {
    const copies = this.#index.filesOf(name).map((file) => file.name.copy);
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
    return this.#index.choose(name, cloneId) ?? this.#head(name);
  }
}
