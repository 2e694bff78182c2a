import { type Command, Option } from 'commander';
import { type LogLevel, log } from '../../../gateway/log.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { NamedDisk } from '../../browse/browse.js';
import { stopSignal, untilAborted } from '../../service/signals.js';
import { diskName, splitNamedSource } from '../../sources/source.js';
import { accessContextOf, diskOf } from '../../sources/source-context.js';
import type { SourceOptions } from '../../sources/source-options.js';
import { withExamples, withSourceOptions } from '../options.js';

interface BrowseFlags extends SourceOptions {
  logLevel: LogLevel;
}

async function disksOf(texts: string[], flags: BrowseFlags): Promise<NamedDisk[]> {
  const disks: NamedDisk[] = [];
  for (const text of texts) {
    // A lone source needs no name, so an equals sign belongs to it.
    const named = texts.length > 1 ? splitNamedSource(text) : { name: undefined, source: text };
    const source = await diskOf(named.source, flags, { takesAnyKey: true });
    disks.push({ name: named.name ?? diskName(source), source });
  }
  return disks;
}

async function browse(operands: string[], flags: BrowseFlags): Promise<void> {
  const [sources, directory] = [operands.slice(0, -1), operands.at(-1) as string];
  if (sources.length === 0) {
    throw new BlockgateError(Errno.EINVAL, 'browse needs a source and a folder', 'Write `blockgate browse SOURCE DIR`');
  }
  const [{ startLogging }, { startBrowsing }] = await Promise.all([
    import('../../log/logging.js'),
    import('../../browse/browse.js'),
  ]);
  startLogging(flags.logLevel);
  const stopping = stopSignal();
  const session = await startBrowsing(await disksOf(sources, flags), directory, accessContextOf(flags).keyFiles);
  log.info('ready', session.problems.length > 0 ? { problems: session.problems } : undefined);
  try {
    await Promise.race([untilAborted(stopping), session.ended]);
  } finally {
    log.info('stopping');
    await session.close();
  }
}

export function register(program: Command): void {
  const command = program
    .command('browse')
    .description('mount the filesystems inside a volume or snapshot, read-only')
    .usage('[options] [NAME=]SOURCE... DIR')
    .argument(
      '<operands...>',
      'a volume, a snapshot or a rebuilt image, or the disks of one guest; then an empty or new folder',
    )
    .addOption(new Option('--log-level <level>').choices(['debug', 'info', 'warn', 'error']).default('info'))
    .action(browse);
  withExamples(
    withSourceOptions(command),
    'browse rbd:rbd/vm1@monday /mnt/old',
    'browse disk.img /mnt/disk',
    'browse sda.img sdb.img /mnt/guest',
  );
}
