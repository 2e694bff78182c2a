import type { Command } from 'commander';
import { changesSince, listSnapshots } from '../../pools/history.js';
import type { SnapshotInfo } from '../../pools/pool.js';
import { imageSnapshots } from '../../sources/images.js';
import { resolveDisk } from '../../sources/resolve.js';
import { atSnapshot, snapshotHolderOf } from '../../sources/snapshots.js';
import { formatSource } from '../../sources/source.js';
import { accessContextOf } from '../../sources/source-context.js';
import type { AccessOptions } from '../../sources/source-options.js';
import { formatSize, parseSize } from '../../text/units.js';
import { deleteMember, rollBackVolume, takeSnapshot } from '../../volumes/alter.js';
import { asking, withYesOption, type YesFlag } from '../confirm.js';
import { runLongWork } from '../long-work.js';
import { asArgument, commandGroup, withAccessOptions, withExamples } from '../options.js';
import { announce, formatTable, type JsonFlag, remark, report, sizeColumn, withJsonOption } from '../output.js';
import { asVolume, snapshotOf } from '../volume-arguments.js';

async function snapshotsOf(text: string, flags: AccessOptions): Promise<(SnapshotInfo & { source: string })[]> {
  const disk = await resolveDisk(text, accessContextOf(flags));
  const holder = snapshotHolderOf(disk);
  const sourceAt = (snapshot: string) => formatSource(atSnapshot(disk, snapshot));
  if (holder.kind === 'derived' && holder.isImage) {
    return (await imageSnapshots(holder)).map(({ key, name, ...facts }) => ({
      source: sourceAt(key),
      name: key === name ? name : `${key} (${name})`,
      ...facts,
    }));
  }
  const { pool, volume } = asVolume(holder, text);
  return (await listSnapshots(pool, volume)).map((each) => ({ source: sourceAt(each.name), ...each }));
}

async function list(text: string, flags: AccessOptions & JsonFlag): Promise<void> {
  const snapshots = await snapshotsOf(text, flags);
  report(flags, snapshots, () =>
    formatTable(snapshots, [
      { title: 'name', cell: ({ name }) => name },
      sizeColumn('size', ({ sizeBytes }) => sizeBytes),
      { title: 'created', cell: ({ createdAt }) => createdAt?.toISOString().replace(/\.\d+/, '') },
    ]),
  );
  for (const { problem } of snapshots) if (problem !== undefined && !flags.json) remark(problem);
}

async function create(text: string, flags: AccessOptions & { reserve?: number }): Promise<void> {
  const { pool, member, label } = await snapshotOf(text, flags);
  await takeSnapshot(pool, member, { reserveBytes: flags.reserve });
  announce(`created ${label}`);
}

async function diff(text: string, flags: AccessOptions & JsonFlag & { from: string }): Promise<void> {
  const { pool, member, label } = await snapshotOf(text, flags);
  const from = flags.from.replace(/^@/, '');
  const ranges = await runLongWork('comparing', (work) => changesSince(pool, member, from, work));
  const changedBytes = ranges.reduce((sum, { length }) => sum + length, 0);
  report(flags, { source: label, from, changedBytes, ranges }, () =>
    formatTable(ranges, [
      { title: 'offset', cell: ({ offset }) => offset, alignRight: true },
      { title: 'length', cell: ({ length }) => length, alignRight: true },
    ]),
  );
  if (!flags.json) remark(`${formatSize(changedBytes)} may have changed since ${from}`);
}

async function rollBack(text: string, flags: AccessOptions & YesFlag): Promise<void> {
  const { pool, member, label } = await snapshotOf(text, flags);
  await runLongWork('rolling back', (work) => rollBackVolume(pool, member, asking(flags, work)));
  announce(`rolled back to ${label}`);
}

async function remove(text: string, flags: AccessOptions & YesFlag): Promise<void> {
  const { pool, member, label } = await snapshotOf(text, flags);
  await deleteMember(pool, member, asking(flags));
  announce(`deleted ${label}`);
}

export function register(program: Command): void {
  const group = commandGroup(program, 'snap', 'list, take, compare and roll back snapshots');
  const add = (name: string, description: string, example: string) =>
    withExamples(withAccessOptions(group.command(name).description(description)), `snap ${name} ${example}`).argument(
      name === 'list' ? '<source>' : '<source@snap>',
    );
  withJsonOption(add('list', "list a volume's snapshots, oldest first", 'rbd:rbd/vm1')).action(list);
  add('create', 'take a snapshot', 'zfs:tank/vm1@monday')
    .option('--reserve <size>', 'thick LVM: the room for changes (default: enough for all)', asArgument(parseSize))
    .action(create);
  withJsonOption(
    add('diff', 'print the ranges that changed since an older snapshot', 'lvm:vg0/vm1@tuesday --from monday'),
  )
    .requiredOption('--from <snap>', 'the older snapshot')
    .action(diff);
  withYesOption(add('rollback', 'make a volume what it was at a snapshot', 'rbd:rbd/vm1@monday')).action(rollBack);
  withYesOption(add('delete', 'delete a snapshot that has no clones', 'rbd:rbd/vm1@monday --yes')).action(remove);
}
