import type { Command } from 'commander';
import type { BlockDevice } from '../../../gateway/device.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { exists } from '../../host/paths.js';
import { snapshotNames } from '../../pools/history.js';
import { resolveDisk } from '../../sources/resolve.js';
import {
  baseOf,
  type DerivedSource,
  type DiskSource,
  formatSource,
  isFrozen,
  sourcesIn,
} from '../../sources/source.js';
import { accessContextOf, checkKeyIsUsed, diskOf } from '../../sources/source-context.js';
import { splitPrefix } from '../../sources/source-kinds.js';
import type { AccessOptions } from '../../sources/source-options.js';
import { parseSize } from '../../text/units.js';
import {
  type Consent,
  deleteMember,
  resizeVolume,
  sparsifyVolume,
  uploadToVolume,
  wipeVolume,
} from '../../volumes/alter.js';
import { withCopySource } from '../../volumes/copy-source.js';
import { uploadToDisk, wipeDisk } from '../../volumes/overwrite.js';
import { asking, askingOnTerminal, withYesOption, type YesFlag } from '../confirm.js';
import { runLongWork } from '../long-work.js';
import { asArgument, withAccessOptions, withExamples } from '../options.js';
import { announce, remark, sizeCell } from '../output.js';
import { asVolume, sizeGranted, volCommand, volumeOf } from '../volume-arguments.js';

type AlterFlags = AccessOptions & YesFlag;

async function resize(text: string, bytes: number, flags: AlterFlags & { delta?: boolean; shrink?: boolean }) {
  const target = await volumeOf(text, flags);
  const change = { bytes, delta: flags.delta, shrink: flags.shrink };
  const wantedBytes = await runLongWork('zeroing', (work) =>
    resizeVolume(target.pool, target.volume, change, askingOnTerminal(flags, work)),
  );
  announce(`resized ${target.label} to ${await sizeGranted(target, wantedBytes)}`);
}

const isWritableOutsidePools = (disk: DiskSource): disk is DerivedSource => disk.kind === 'derived' && !isFrozen(disk);

function uploaderTo(target: DiskSource, text: string): (source: BlockDevice, work: Consent) => Promise<void> {
  if (isWritableOutsidePools(target)) return (source, work) => uploadToDisk(target, source, work);
  const { pool, volume } = asVolume(target, text);
  return (source, work) => uploadToVolume(pool, volume, source, work);
}

async function upload(text: string, file: string, flags: AlterFlags): Promise<void> {
  const context = accessContextOf(flags);
  const target = await resolveDisk(text, context);
  const uploadFrom = uploaderTo(target, text);
  // A file of that very name wins, whatever prefix it seems to have.
  const isSource = splitPrefix(file).hasPrefix && !(await exists(file));
  const source = await resolveDisk(isSource ? file : `file:${file}`, context);
  checkKeyIsUsed(flags, [target, source]);
  const storage = formatSource(baseOf(target));
  if (sourcesIn(source).map(formatSource).includes(storage))
    throw new BlockgateError(
      Errno.EINVAL,
      `${storage} is both what is read and what is written`,
      'Choose another target',
    );
  await runLongWork('uploading', (work) =>
    withCopySource(source, ({ device, confirmUnchanged }) =>
      uploadFrom(device, askingOnTerminal(flags, work)).then(confirmUnchanged),
    ),
  );
  announce(`uploaded ${file} to ${formatSource(target)}`);
}

async function sparsify(text: string, flags: AccessOptions): Promise<void> {
  const { pool, volume, label } = await volumeOf(text, flags);
  const zeroBytes = await runLongWork('sparsifying', (work) => sparsifyVolume(pool, volume, work));
  announce(`sparsified ${label}: ${sizeCell(zeroBytes)} read as zeroes, and became holes`);
}

async function wipe(text: string, flags: AlterFlags): Promise<void> {
  const target = await diskOf(text, flags);
  if (isWritableOutsidePools(target)) {
    await runLongWork('wiping', (work) => wipeDisk(target, asking(flags, work)));
    return announce(`wiped ${target.text}`);
  }
  const { pool, volume, label } = asVolume(target, text);
  await runLongWork('wiping', (work) => wipeVolume(pool, volume, asking(flags, work)));
  announce(`wiped ${label}`);
  if ((await snapshotNames(pool, volume)).length > 0) remark('its snapshots still hold their data');
}

async function remove(text: string, flags: AlterFlags): Promise<void> {
  const { pool, volume, label } = await volumeOf(text, flags);
  await runLongWork('deleting', (work) => deleteMember(pool, { volume }, asking(flags, work)));
  announce(`deleted ${label}`);
}

export function register(program: Command): void {
  const add = (name: string, description: string, ...examples: string[]) =>
    withExamples(withAccessOptions(volCommand(program, name, description).argument('<source>')), ...examples);
  withYesOption(
    add('resize', 'grow or shrink a volume', 'vol resize rbd:rbd/vm1 40G', 'vol resize disk.img 1G --delta --shrink'),
  )
    .argument('<size>', 'the new size', asArgument(parseSize))
    .option('--delta', 'add the size, or with --shrink subtract it')
    .option('--shrink', 'allow cutting off the end')
    .action(resize);
  withYesOption(add('upload', 'write a file over the start of a volume', 'vol upload lvm:vg0/vm1 debian.raw'))
    .argument('<file>', 'a raw file, a block device, or any other source')
    .action(upload);
  add('sparsify', 'turn zero-filled space into holes', 'vol sparsify disk.img').action(sparsify);
  withYesOption(add('wipe', 'make a volume read as zeroes', 'vol wipe zfs:tank/vm1 --yes')).action(wipe);
  withYesOption(add('delete', 'delete a volume that has no snapshots or clones', 'vol delete rbd:rbd/vm1')).action(
    remove,
  );
}
