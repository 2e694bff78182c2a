import type { CopyKind } from '../stores/file-names.js';
import type { GroupInfo, LogEntry, ObjectId } from './group-records.js';
import { newerFirst } from './object-attributes.js';
import { sortKeyOf } from './placement.js';

export interface GroupPlace {
  /** Its folder or archive, for messages. */
  label: string;
  osd: number | undefined;
  poolId: number;
  /** It holds the objects whose hashes end in these `bitCount` bits. */
  seed: number;
  bitCount: number;
}

const keyOf = (namespace: string, object: string, copy: CopyKind) => `${namespace}\0${object}\0${copy}`;

/** One OSD's copy, or shard, of a placement group, and which objects it can speak for. */
export class GroupCopy {
  /** How many objects it was found to hold, RBD's and others. */
  listedCount = 0;
  /** The last change to each object that it had yet to fetch from its peers. */
  readonly #awaited = new Map<string, LogEntry>();

  /** `log` is oldest first, and need only have what follows `lastComplete`. */
  constructor(
    readonly place: GroupPlace,
    public info: GroupInfo,
    log: readonly (LogEntry | undefined)[],
  ) {
    for (const entry of log) {
      if (entry !== undefined && newerFirst(entry.version, info.lastComplete) < 0)
        this.#awaited.set(keyOf(entry.home.namespace, entry.object, entry.copy), entry);
    }
  }

  get awaitedEntries(): LogEntry[] {
    return [...this.#awaited.values()];
  }

  /** Whether every object of the group is in it, in its last version. */
  get isWhole(): boolean {
    const { filledBelow, lastComplete, lastUpdate } = this.info;
    return filledBelow === Infinity && newerFirst(lastComplete, lastUpdate) <= 0;
  }

  /** Whether it shows fewer objects than it has counted, as a copy of its folder might. */
  get isShort(): boolean {
    return this.isWhole && this.listedCount < (this.info.objectCount ?? 0);
  }

  /** What the object is by this copy: what its log says, or whatever it `holds`. Undefined if it cannot tell. */
  testimonyOn({ object, copy, home, hash }: ObjectId): LogEntry | 'holds' | undefined {
    const { filledBelow, lastComplete, logTail } = this.info;
    const entry = this.#awaited.get(keyOf(home.namespace, object, copy));
    if (entry !== undefined) return entry;
    // What it awaits from before its log begins is listed under keys that no file can be named after.
    const knowsWhatItLacks = newerFirst(lastComplete, logTail) <= 0;
    return knowsWhatItLacks && (filledBelow === Infinity || sortKeyOf(hash) < filledBelow) ? 'holds' : undefined;
  }
}
