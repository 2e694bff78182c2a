/** A crash leaves the last writes on some shards and not on others. Ceph would undo those, and so does this. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { type Address, viewOf } from '../../../../native/ffi.js';
import type { ObjectFileName } from '../stores/file-names.js';
import type { FileFacts, HeldCopy } from '../stores/held-copy.js';
import type { LogEntry, ObjectId } from './group-records.js';
import { formatVersion, type Version } from './object-attributes.js';
import type { UndoStep } from './undo-steps.js';

/** What a shard was before a step. It holds its bytes, which a crash makes it do for only a few objects. */
class EarlierShard implements HeldCopy {
  readonly path: string;
  readonly name: ObjectFileName;
  readonly group = undefined;
  readonly lastingPath = undefined;
  readonly isChecksummed: boolean;
  readonly mayBeTooLong = true;

  constructor(
    private readonly later: HeldCopy,
    private readonly bytes: Buffer,
    private readonly attributes: ReadonlyMap<string, Buffer | undefined>,
  ) {
    ({ path: this.path, name: this.name, isChecksummed: this.isChecksummed } = later);
  }

  async pin(): Promise<void> {}
  async addOmapTo(): Promise<void> {}

  async stat(): Promise<FileFacts> {
    return { sizeBytes: this.bytes.length, modifiedMs: 0, changedMs: 0 };
  }

  async read(offset: number, length: number, address: Address): Promise<void> {
    this.bytes.copy(viewOf(address, length), 0, offset);
  }

  async readStart(length: number): Promise<Buffer> {
    return this.bytes.subarray(0, length);
  }

  async attribute(name: string): Promise<Buffer | undefined> {
    return this.attributes.has(name) ? this.attributes.get(name) : this.later.attribute(name);
  }
}

const bytesOf = async (copy: HeldCopy) => copy.readStart((await copy.stat()).sizeBytes);

/** Of one OSD's shard of a placement group. */
export class ShardHistory {
  readonly #setAside = new Map<string, HeldCopy>();
  readonly #logs = new Map<string, Promise<LogEntry[]>>();

  /** `readLogAfter` gives the oldest first. */
  constructor(private readonly readLogAfter: (version: Version) => Promise<LogEntry[]>) {}

  addSetAside(copy: HeldCopy): void {
    const { home, object, copy: kind, generation } = copy.name;
    this.#setAside.set(JSON.stringify([home?.namespace, object, kind, generation]), copy);
  }

  #generationOf({ home, object, copy }: ObjectId, generation: number): HeldCopy {
    const found = this.#setAside.get(JSON.stringify([home.namespace, object, copy, generation]));
    if (found !== undefined) return found;
    throw new BlockgateError(Errno.EIO, `what change ${generation} has overwritten in ${object} is no longer kept`);
  }

  async #undo(step: UndoStep, id: ObjectId, shard: HeldCopy | undefined): Promise<HeldCopy | undefined> {
    if (step.kind === 'bring back') return this.#generationOf(id, step.generation);
    if (step.kind === 'remove' || shard === undefined) return undefined;
    const now = await bytesOf(shard);
    if (step.kind === 'restore attributes') return new EarlierShard(shard, now, step.values);
    const old = await bytesOf(this.#generationOf(id, step.generation));
    const bytes = Buffer.alloc(Math.max(now.length, old.length));
    now.copy(bytes);
    for (const { offset, length } of step.extents) {
      if (offset + length > old.length)
        throw new BlockgateError(
          Errno.EIO,
          `what change ${step.generation} has overwritten in ${id.object} is cut short`,
        );
      old.copy(bytes, offset, offset, offset + length);
    }
    return new EarlierShard(shard, bytes, new Map());
  }

  /** The object's shard as of `version` of the group, from what it is `now`. Undefined if there was none. */
  async shardAt(version: Version, id: ObjectId, now: HeldCopy | undefined): Promise<HeldCopy | undefined> {
    const log = this.#logs.get(formatVersion(version)) ?? this.readLogAfter(version);
    this.#logs.set(formatVersion(version), log);
    let shard = now;
    for (const { object, copy, home, undoSteps } of (await log).toReversed()) {
      if (object !== id.object || copy !== id.copy || home.namespace !== id.home.namespace) continue;
      for (const step of undoSteps()) shard = await this.#undo(step, id, shard);
    }
    return shard;
  }
}
