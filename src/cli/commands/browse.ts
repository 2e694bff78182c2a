import { type Command, Option } from 'commander';
import { type LogLevel, log } from '../../../gateway/log.js';
import { stopSignal, untilAborted } from '../../service/signals.js';
import { diskOf } from '../../sources/source-context.js';
import type { SourceOptions } from '../../sources/source-options.js';
import { withExamples, withSourceOptions } from '../options.js';

interface BrowseFlags extends SourceOptions {
  logLevel: LogLevel;
}

async function browse(text: string, directory: string, flags: BrowseFlags): Promise<void> {
  const [{ startLogging }, { startBrowsing }] = await Promise.all([
    import('../../log/logging.js'),
    import('../../browse/browse.js'),
  ]);
  startLogging(flags.logLevel);
  const stopping = stopSignal();
  const session = await startBrowsing(await diskOf(text, flags), directory);
  log.info('ready');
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
    .argument('<source>', 'a volume, a snapshot or a rebuilt image')
    .argument('<dir>', 'an empty or new folder')
    .addOption(new Option('--log-level <level>').choices(['debug', 'info', 'warn', 'error']).default('info'))
    .action(browse);
  withExamples(withSourceOptions(command), 'browse rbd:rbd/vm1@monday /mnt/old', 'browse disk.img /mnt/disk');
}
