/** Names what the kernel reports only as I/O errors: full thin pools and overflowed snapshots. */
import { log } from '../../../../gateway/log.js';
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { type Finding, fullness } from '../../health.js';
import { identityOf, type LogicalVolume } from './lvm-report.js';
import type { VolumeGroup } from './volume-group.js';

const WATCH_INTERVAL_MS = 5000;

export function findingsOf(group: VolumeGroup, lv: LogicalVolume): Finding[] {
  const name = `${group.name}/${lv.name}`;
  if (lv.isOverflowed) {
    const reason = `the snapshot ${name} has overflowed its room for changes, so its contents are lost. Delete it`;
    return [{ status: 'warn', reason }];
  }
  if (lv.type === 'snapshot') return fullness(`the snapshot ${name}`, Math.min(99, lv.dataPercent ?? 0), '');
  if (lv.type !== 'thin-pool')
    return lv.health === '' || lv.type === 'thin' ? [] : [{ status: 'warn', reason: `${name}: ${lv.health}` }];
  if (lv.health === 'failed')
    return [{ status: 'error', reason: `the thin pool ${name} has failed. See \`lvconvert --repair\`` }];
  const dataPercent = lv.health === 'out_of_data' ? 100 : (lv.dataPercent ?? 0);
  const metadataPercent = lv.health === 'metadata_read_only' ? 100 : (lv.metadataPercent ?? 0);
  return [
    ...fullness(`the thin pool ${name}`, dataPercent, 'Grow it with `lvextend`, or discard or delete something in it'),
    ...fullness(`the metadata of the thin pool ${name}`, metadataPercent, 'Grow it with `lvextend --poolmetadatasize`'),
  ];
}

/** Why I/O on `lv` fails, if LVM knows. `all` holds its thin pool. */
export function problemOf(group: VolumeGroup, lv: LogicalVolume, all: LogicalVolume[]): string | undefined {
  if (lv.isOverflowed) return findingsOf(group, lv)[0]?.reason;
  const thinPool = all.find(({ name }) => name === lv.thinPool);
  return thinPool && findingsOf(group, thinPool).find(({ status }) => status === 'error')?.reason;
}

export function refuseOverflowed(group: VolumeGroup, lv: LogicalVolume): void {
  const problem = problemOf(group, lv, []);
  if (problem !== undefined) throw new BlockgateError(Errno.EIO, problem);
}

const watches = new Map<string, { identities: string[]; timer?: NodeJS.Timeout }>();

/** Logs each problem of an LV as it arises, with one poll for the whole group. Returns the function that stops. */
export function watchForProblems(group: VolumeGroup, lv: LogicalVolume): () => void {
  const identity = identityOf(lv.id);
  const watch = watches.get(group.name) ?? { identities: [] };
  let known = new Set<string | undefined>();
  const poll = async () => {
    const all = await group.list().catch(() => []);
    const problems = new Set(
      all.filter(({ id }) => watch.identities.includes(identityOf(id))).map((each) => problemOf(group, each, all)),
    );
    for (const problem of problems) if (problem !== undefined && !known.has(problem)) log.error(problem);
    known = problems;
    if (watch.identities.length > 0) watch.timer?.refresh();
  };
  watch.timer ??= setTimeout(poll, WATCH_INTERVAL_MS).unref();
  watch.identities.push(identity);
  watches.set(group.name, watch);
  return () => {
    watch.identities.splice(watch.identities.indexOf(identity), 1);
    if (watch.identities.length > 0) return;
    clearTimeout(watch.timer);
    watches.delete(group.name);
  };
}
