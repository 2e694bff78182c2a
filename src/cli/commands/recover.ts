import type { Command } from 'commander';
import type { Place } from '../../../gateway/backends/rebuilt/stores/address.js';
import { sendLogsTo } from '../../../gateway/log.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { ScannedImage } from '../../recovery/scan.js';
import { folderPlace, refuseProfile } from '../../sources/rebuilt-source.js';
import { resolveSource } from '../../sources/resolve.js';
import { accessContextOf } from '../../sources/source-context.js';
import type { AccessOptions } from '../../sources/source-options.js';
import { commandGroup, erasureProfileOption, withAccessOptions, withExamples } from '../options.js';
import { type Column, formatTable, type JsonFlag, remark, report, sizeColumn, withJsonOption } from '../output.js';

type ScanFlags = AccessOptions & JsonFlag & { ecProfile?: string; quick?: boolean };

const COLUMNS: Column<ScannedImage>[] = [
  { title: 'source', cell: ({ source }) => source },
  { title: 'state', cell: ({ state }) => state },
  { title: 'name', cell: ({ name }) => name },
  sizeColumn('size', ({ sizeBytes }) => sizeBytes),
  { title: 'objects', cell: ({ objectCount }) => objectCount, alignRight: true },
  { title: 'snapshots', cell: ({ snapshots }) => snapshots.map(({ id, name }) => name ?? id).join(',') || undefined },
];

async function placeToScan(text: string, flags: ScanFlags): Promise<Place> {
  const asPool = text.replace(/^rados:/, 'rbd:').replace(/^objects:/, 'file:');
  const needsSlash = !/^libvirt:|^$|[:/]$/.test(asPool);
  const source = await resolveSource(needsSlash ? `${asPool}/` : asPool, accessContextOf(flags));
  const pool = source.kind === 'pool' ? source.pool : undefined;
  if (pool?.backend === 'dir') return folderPlace(pool.path, flags.ecProfile);
  refuseProfile(flags.ecProfile);
  if (pool?.backend === 'rbd') return { kind: 'cluster', ceph: pool.ceph, pool: pool.pool, namespace: pool.namespace };
  throw new BlockgateError(
    Errno.EINVAL,
    `${text} holds no RADOS objects`,
    'Give rbd:POOL/ or a folder of object files',
  );
}

async function scanPlace(text: string, flags: ScanFlags): Promise<void> {
  // An image's problems include some that were logged as they were found.
  const warnings = new Set<string>();
  sendLogsTo((level, message) => level === 'warn' && warnings.add(message));
  const { scan } = await import('../../recovery/scan.js');
  try {
    const images = await scan(await placeToScan(text, flags), flags.quick);
    report(flags, images, () => formatTable(images, COLUMNS));
    for (const { source, name, problems } of images) {
      for (const problem of problems) remark(`${name ?? source}: ${problem}`);
    }
    for (const problem of images.flatMap(({ problems }) => problems)) warnings.delete(problem);
  } finally {
    for (const warning of warnings) remark(warning);
  }
}

export function register(program: Command): void {
  const command = commandGroup(program, 'recover', 'find images that librbd cannot open')
    .command('scan')
    .description('list every image that has left a trace, as a source, and check it')
    .argument('<place>', 'rbd:POOL[/NAMESPACE]/, or a folder of stopped OSDs, exports or object files')
    .option('--quick', 'only list the images, without checking their objects')
    .addOption(erasureProfileOption())
    .action(scanPlace);
  withExamples(
    withAccessOptions(withJsonOption(command)),
    'recover scan rbd:rbd/',
    'recover scan /var/lib/ceph/osd --json',
  );
}
