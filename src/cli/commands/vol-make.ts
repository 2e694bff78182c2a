import type { Command } from 'commander';
import type { CreateOptions } from '../../pools/pool.js';
import { formatSource } from '../../sources/source.js';
import { diskOf } from '../../sources/source-context.js';
import type { SourceOptions } from '../../sources/source-options.js';
import { parseSize } from '../../text/units.js';
import { cloneVolume, createVolume } from '../../volumes/build.js';
import { describeAccount } from '../account.js';
import { runLongWork } from '../long-work.js';
import { asArgument, parseCount, withAccessOptions, withExamples, withSourceOptions } from '../options.js';
import { announce } from '../output.js';
import { sizeGranted, volCommand, volumeOf } from '../volume-arguments.js';

interface MakeFlags extends SourceOptions {
  thick?: boolean;
  dataPool?: string;
  thinPool?: string;
  blockSize?: number;
  copy?: boolean;
}

function createOptionsOf({
  thick,
  dataPool,
  thinPool,
  blockSize,
  objectSize,
  stripeUnit,
  stripeCount,
}: MakeFlags): CreateOptions {
  return {
    thick,
    dataPool,
    thinPool,
    blockBytes: blockSize,
    objectBytes: objectSize,
    stripeUnitBytes: stripeUnit,
    stripeCount,
  };
}

async function create(text: string, sizeBytes: number, flags: MakeFlags): Promise<void> {
  const target = await volumeOf(text, flags);
  await runLongWork('zeroing', (work) =>
    createVolume(target.pool, target.volume, sizeBytes, createOptionsOf(flags), work),
  );
  announce(`created ${target.label} (${await sizeGranted(target, sizeBytes)})`);
}

async function clone(originText: string, targetText: string, flags: MakeFlags): Promise<void> {
  // The layout options describe an origin that is rebuilt from its objects, and otherwise the new image.
  const withoutLayout = { ...flags, objectSize: undefined, stripeUnit: undefined, stripeCount: undefined };
  const isRebuilt = /^([\w-]+:)*?(rados|objects):/.test(originText);
  const target = await volumeOf(targetText, flags);
  const origin = await diskOf(originText, isRebuilt ? flags : withoutLayout);
  const options = { ...createOptionsOf(isRebuilt ? withoutLayout : flags), copy: flags.copy };
  const { copiedBytes, ...evidence } = await runLongWork('copying', (work) =>
    cloneVolume(origin, target.pool, target.volume, options, work),
  );
  const how = copiedBytes === undefined ? 'copy-on-write' : `a copy of ${await sizeGranted(target, copiedBytes)}`;
  announce(`cloned ${formatSource(origin)} to ${target.label} (${how})`);
  const account = describeAccount(evidence);
  if (account !== undefined) announce(account);
}

function withProvisioningOptions(command: Command): Command {
  return command
    .option('--thick', 'reserve all its space now')
    .option('--data-pool <name>', "RBD: the pool for its data, such as an erasure-coded one (a clone: its origin's)")
    .option('--thin-pool <name>', "LVM: the thin pool (default: the group's only one; without any, it is thick)")
    .option('--block-size <size>', 'ZFS: the block size', asArgument(parseSize));
}

export function register(program: Command): void {
  const size = asArgument(parseSize);
  const createCommand = withProvisioningOptions(volCommand(program, 'create', 'make a volume that reads as zeroes'))
    .argument('<source>')
    .argument('<size>', 'such as 20G', size)
    .option('--object-size <size>', 'RBD: the size of its objects', size)
    .option('--stripe-unit <size>', 'RBD: its stripe unit', size)
    .option('--stripe-count <count>', 'RBD: the objects that a stripe spans', parseCount)
    .action(create);
  withExamples(
    withAccessOptions(createCommand),
    'vol create lvm:vg0/vm1 20G',
    'vol create rbd:rbd/vm1 1T --object-size 1M --stripe-unit 64k --stripe-count 4',
  );
  const cloneCommand = withProvisioningOptions(
    volCommand(program, 'clone', 'make a copy-on-write clone in one pool, or a sparse copy in another'),
  )
    .argument('<origin>', 'any volume or snapshot')
    .argument('<target>', 'the new volume')
    .option('--copy', 'make a copy that does not depend on its origin')
    .addHelpText(
      'after',
      '\nUnless the origin is rebuilt, --object-size, --stripe-unit and --stripe-count lay out a new RBD image.',
    )
    .action(clone);
  withExamples(
    withSourceOptions(cloneCommand),
    'vol clone rbd:rbd/base@gold rbd:rbd/vm2',
    'vol clone zfs:tank/vm1@now rbd:rbd/vm1',
  );
}
