import { log } from '../../../log.js';
import type { GroupCopy } from '../osd/group-copy.js';
import type { OsdMap } from '../osd/osd-map.js';
import type { ShardHistory } from '../osd/shard-history.js';
import { isRbdObject } from './file-names.js';
import type { FolderCalls } from './folder-calls.js';
import type { HeldCopy } from './held-copy.js';

/** All that a walk through a folder finds. */
export class FolderContents {
  /** By the name of the object. One that a group's log awaits is here even without a copy. */
  readonly copies = new Map<string, HeldCopy[]>();
  readonly groups: GroupCopy[] = [];
  /** Exports have none. */
  readonly histories = new Map<GroupCopy, ShardHistory>();
  readonly maps: (OsdMap & { origin: string })[] = [];
  /** The OSDs of which every group could be read. */
  readonly wholeOsds = new Set<number>();
  /** Whether it has, or should have, placement groups. If so, an object is absent only on the word of one. */
  hasOsds = false;
  /** What could not be used, and why. */
  readonly flaws: string[] = [];

  constructor(readonly calls: FolderCalls) {}

  #copiesOf(object: string): HeldCopy[] {
    const copies = this.copies.get(object) ?? [];
    this.copies.set(object, copies);
    return copies;
  }

  addCopy(copy: HeldCopy): void {
    if (copy.name.generation === undefined && isRbdObject(copy.name.object))
      this.#copiesOf(copy.name.object).push(copy);
  }

  addGroup(group: GroupCopy): void {
    this.groups.push(group);
    for (const { object } of group.awaitedEntries) if (isRbdObject(object)) this.#copiesOf(object);
  }

  noteFlaw(flaw: string): void {
    this.flaws.push(flaw);
    log.warn(flaw);
  }
}
