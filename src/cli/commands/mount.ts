import { type Command, Option } from 'commander';
import { Cleanup } from '../../../gateway/cleanup.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { FUSE_ENGINES } from '../../mount/engine.js';
import type { Settings } from '../../service/config/settings.js';
import { stopSignal, untilAborted } from '../../service/signals.js';
import { FROZEN_REMEDY, formatSource, isFrozen } from '../../sources/source.js';
import { parseSize } from '../../text/units.js';
import { asArgument, sourceFormsHelp, withExamples, withSourceOptions } from '../options.js';

type MountFlags = Settings & Required<Pick<Settings, 'fuseEngine' | 'logLevel'>> & { writable?: boolean };

async function mount(operands: string[], { writable, ...flags }: MountFlags): Promise<void> {
  const [sources, directory] = [operands.slice(0, -1), operands.at(-1) as string];
  if (sources.length === 0) {
    throw new BlockgateError(Errno.EINVAL, 'mount needs a source and a folder', 'Write `blockgate mount SOURCE DIR`');
  }
  const [{ startLogging }, { loadServiceConfig }, { Gateway }, { mountGateway }] = await Promise.all([
    import('../../log/logging.js'),
    import('../../service/config/service-config.js'),
    import('../../serve/gateway.js'),
    import('../../mount/mount-gateway.js'),
  ]);
  startLogging(flags.logLevel);
  const stopping = stopSignal();
  // One thread reads all requests, so a volume on another would only add a copy.
  const settings = { ...flags, readOnly: !writable && !flags.snapshot, workers: 1 };
  const config = await loadServiceConfig({ sources, flags: settings }, undefined);
  for (const { source } of writable ? config.gateway.exports : []) {
    if (source.kind !== 'pool' && isFrozen(source))
      log.warn(`${formatSource(source)} can only be read. ${FROZEN_REMEDY}`);
  }
  await Cleanup.always(async (cleanup) => {
    const gateway = await Gateway.start({ ...config.gateway, listeners: [] });
    cleanup.add(() => gateway.stop());
    const options = { directory, engine: flags.fuseEngine, allowOther: flags.allowOther === true, joinsDisks: true };
    const mounted = await mountGateway(gateway, options);
    cleanup.add(() => mounted.unmount());
    gateway.watch.checkSizes();
    log.info('ready');
    await Promise.race([untilAborted(stopping), mounted.ended]);
    log.info('stopping');
    gateway.expectStop();
  });
}

export function register(program: Command): void {
  const command = program
    .command('mount')
    .description('show volumes, with their partitions and snapshots, as files')
    .usage('[options] [NAME=]SOURCE... DIR')
    .argument('<operands...>', 'the sources, and then an empty or new folder')
    .option('--writable', 'allow writes to the volumes')
    .addOption(new Option('--snapshot', 'accept writes, but drop them at exit').conflicts('writable'))
    .option('--allow-other', 'let other users read the files')
    .addOption(new Option('--fuse-engine <engine>').choices(FUSE_ENGINES).default('native'))
    .option('--direct', "bypass the kernel's cache for files and block devices")
    .option('--cache-size <size>', 'memory for the object cache (default: 1G)', asArgument(parseSize))
    .addOption(
      new Option('--cache-mode <mode>', '(default: writethrough)').choices(['off', 'writethrough', 'writeback']),
    )
    .addOption(new Option('--log-level <level>').choices(['debug', 'info', 'warn', 'error']).default('info'))
    .addHelpText('after', sourceFormsHelp)
    .action(mount);
  withExamples(
    withSourceOptions(command),
    'mount rbd:rbd/ /mnt/rbd',
    'mount --writable vm=disk.img /mnt/disks',
    'mount sda.img sdb.img /mnt/guest',
  );
}
