import type { Range } from '../device.js';
import { ALLOCATION_CONTEXT, DIRTY_BITMAP_PREFIX } from './protocol.js';
import type { MetaContext } from './session.js';

/** The earlier snapshots that an export can be compared with. */
export interface ChangeHistory {
  olderSnapshots(): Promise<string[]>;
  changedSince(snapshot: string): Promise<Range[]>;
}

/** The contexts that `queries` name. A listing also takes prefixes, and no query at all, as wildcards. */
export async function matchContexts(history: ChangeHistory, queries: string[], isListing: boolean): Promise<string[]> {
  const wantsAll = isListing && queries.length === 0;
  const wantsBitmaps = wantsAll || queries.some((query) => query.startsWith('qemu:'));
  const snapshots = wantsBitmaps ? await history.olderSnapshots() : [];
  const wildcards = isListing ? ['base:', 'qemu:', DIRTY_BITMAP_PREFIX].filter((each) => queries.includes(each)) : [];
  return [ALLOCATION_CONTEXT, ...snapshots.map((snapshot) => DIRTY_BITMAP_PREFIX + snapshot)].filter(
    (name) => wantsAll || queries.includes(name) || wildcards.some((prefix) => name.startsWith(prefix)),
  );
}

/** Snapshots never change, so each bitmap is computed once, when a client selects it. */
export async function prepareContexts(history: ChangeHistory, names: string[]): Promise<MetaContext[]> {
  const contexts: MetaContext[] = [];
  for (const [id, name] of names.entries()) {
    if (name === ALLOCATION_CONTEXT) contexts.push({ id });
    else contexts.push({ id, changedRanges: await history.changedSince(name.slice(DIRTY_BITMAP_PREFIX.length)) });
  }
  return contexts;
}
