import type { Command } from 'commander';
import type { Place } from '../../../gateway/backends/rebuilt/stores/address.js';
import { log, sendLogsTo } from '../../../gateway/log.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { ScannedImage } from '../../recovery/scan.js';
import { resolveSource } from '../../sources/resolve.js';
import { accessContextOf } from '../../sources/source-context.js';
import type { AccessOptions } from '../../sources/source-options.js';
import { commandGroup, withAccessOptions, withExamples } from '../options.js';
import { type Column, formatTable, type JsonFlag, remark, report, sizeColumn, withJsonOption } from '../output.js';

const COLUMNS: Column<ScannedImage>[] = [
  { title: 'source', cell: ({ source }) => source },
  { title: 'state', cell: ({ state }) => state },
  { title: 'name', cell: ({ name }) => name },
  sizeColumn('size', ({ sizeBytes }) => sizeBytes),
  { title: 'objects', cell: ({ objectCount }) => objectCount, alignRight: true },
  { title: 'snapshots', cell: ({ snapshots }) => snapshots.map(({ id, name }) => name ?? id).join(',') || undefined },
];

async function placeToScan(text: string, flags: AccessOptions): Promise<Place> {
  const asPool = text.replace(/^rados:/, 'rbd:').replace(/^objects:/, 'file:');
  const needsSlash = !/^libvirt:|^$|[:/]$/.test(asPool);
  const source = await resolveSource(needsSlash ? `${asPool}/` : asPool, accessContextOf(flags));
  const pool = source.kind === 'pool' ? source.pool : undefined;
  if (pool?.backend === 'dir') return { kind: 'folder', path: pool.path };
  if (pool?.backend === 'rbd') return { kind: 'cluster', ceph: pool.ceph, pool: pool.pool, namespace: pool.namespace };
  throw new BlockgateError(
    Errno.EINVAL,
    `${text} holds no RADOS objects`,
    'Give rbd:POOL/ or a folder of object files',
  );
}

async function scanPlace(text: string, flags: AccessOptions & JsonFlag): Promise<void> {
  // An image's problems include some that were logged as they were found.
  const warnings = new Set<string>();
  sendLogsTo((level, message) => level === 'warn' && warnings.add(message));
  const { scan } = await import('../../recovery/scan.js');
  const images = await scan(await placeToScan(text, flags));
  report(flags, images, () => formatTable(images, COLUMNS));
  for (const problem of images.flatMap(({ problems }) => problems)) log.warn(problem);
  for (const warning of warnings) remark(warning);
}

export function register(program: Command): void {
  const command = commandGroup(program, 'recover', 'find images that librbd cannot open')
    .command('scan')
    .description('list intact, trashed and orphaned images, each as a source')
    .argument('<place>', 'rbd:POOL[/NAMESPACE]/, or a folder of object files')
    .action(scanPlace);
  withExamples(withAccessOptions(withJsonOption(command)), 'recover scan rbd:rbd/', 'recover scan /mnt/osd0 --json');
}
