import { type Command, Option } from 'commander';
import { printable } from '../../../gateway/printable.js';
import { messageOf } from '../../../native/errors.js';
import { POOL_FINDERS } from '../../pools/drivers/find-pools.js';
import { openPool } from '../../pools/drivers/open-pool.js';
import { type PoolRef, poolLabel } from '../../pools/names.js';
import type { Space } from '../../pools/pool.js';
import { isTemporary } from '../../pools/temporary-names.js';
import { resolvePool } from '../../sources/resolve.js';
import { accessContextOf } from '../../sources/source-context.js';
import type { AccessOptions } from '../../sources/source-options.js';
import { commandGroup, withAccessOptions, withExamples } from '../options.js';
import {
  formatFields,
  formatTable,
  type JsonFlag,
  remark,
  report,
  sizeCell,
  sizeColumn,
  withJsonOption,
} from '../output.js';

type Backend = keyof typeof POOL_FINDERS;
type PoolFlags = AccessOptions & JsonFlag & { backend?: Backend };

const BACKENDS = Object.keys(POOL_FINDERS) as Backend[];
const SPACE_COLUMNS = [
  sizeColumn<Space>('capacity', (space) => space.capacityBytes),
  sizeColumn<Space>('allocated', (space) => space.allocatedBytes),
  sizeColumn<Space>('available', (space) => space.availableBytes),
];

/** Few hosts have every backend, so one that does not answer is an error only if it was asked for. */
async function findPools(flags: PoolFlags): Promise<PoolRef[]> {
  const { ceph } = accessContextOf(flags);
  if (flags.backend !== undefined) return POOL_FINDERS[flags.backend](ceph);
  const find = (backend: Backend) =>
    POOL_FINDERS[backend](ceph).catch((error) => remark(`no ${backend}: pools: ${messageOf(error)}`));
  return (await Promise.all(BACKENDS.map(find))).flatMap((refs) => refs ?? []);
}

async function list(names: string[], flags: PoolFlags): Promise<void> {
  const refs =
    names.length === 0
      ? await findPools(flags)
      : await Promise.all(names.map((name) => resolvePool(name, accessContextOf(flags))));
  const describe = async (ref: PoolRef) => {
    const pool = openPool(ref);
    const space = await pool.space().catch((error) => {
      if (names.length > 0) throw error;
      return { note: messageOf(error) };
    });
    return { source: poolLabel(ref), backend: ref.backend, ...space, health: await pool.health() };
  };
  const pools = await Promise.all(refs.map(describe));
  report(flags, pools, () =>
    formatTable<(typeof pools)[number] & Space>(pools, [
      { title: 'pool', cell: ({ source }) => source },
      ...SPACE_COLUMNS,
      { title: 'health', cell: ({ health }) => health.status },
    ]),
  );
  for (const note of new Set(pools.flatMap((each) => each.note ?? []))) if (!flags.json) remark(note);
}

async function info(text: string, flags: PoolFlags): Promise<void> {
  const pool = openPool(await resolvePool(text, accessContextOf(flags)));
  const space = await pool.space();
  const health = await pool.health();
  // A pool in error is just what someone would ask about, and it may not be able to list anything.
  const members = await pool
    .members('volumes')
    .catch((error) => (health.status === 'ok' ? Promise.reject(error) : undefined));
  const names = members?.filter(({ snapshot }) => snapshot === undefined).map(({ volume }) => volume);
  const temporaryVolumes = names?.filter(isTemporary) ?? [];
  const volumeCount = names && names.length - temporaryVolumes.length;
  const source = poolLabel(pool.ref);
  report(flags, { source, backend: pool.ref.backend, ...space, volumeCount, temporaryVolumes, health }, () => {
    const fields = formatFields({
      pool: source,
      capacity: sizeCell(space.capacityBytes),
      allocated: sizeCell(space.allocatedBytes),
      available: sizeCell(space.availableBytes),
      note: space.note,
      volumes: volumeCount,
      temporary: temporaryVolumes.join(', ') || undefined,
      health: health.status,
    });
    const { thinPools = [] } = space;
    const thinTable = formatTable<Space & { name: string }>(thinPools, [
      { title: 'thin pool', cell: ({ name }) => name },
      ...SPACE_COLUMNS,
    ]);
    return [
      fields,
      ...health.reasons.map((reason) => `  ${printable(reason)}`),
      ...(thinPools.length > 0 ? ['', thinTable] : []),
    ].join('\n');
  });
}

export function register(program: Command): void {
  const group = commandGroup(program, 'pool', 'show pools, their space and their health');
  const add = (name: string, description: string) =>
    withAccessOptions(withJsonOption(group.command(name).description(description)));
  withExamples(
    add('list', "list the cluster's RBD pools and this host's volume groups and zpools"),
    'pool list',
    'pool list --backend lvm --json',
  )
    .argument('[pools...]', 'list these instead')
    .addOption(new Option('--backend <name>', 'ask only this backend').choices(BACKENDS))
    .action(list);
  withExamples(add('info', "show a pool's space and health"), 'pool info rbd:rbd/', 'pool info libvirt:pool.xml')
    .argument('<pool>')
    .action(info);
}
