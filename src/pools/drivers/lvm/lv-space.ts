/** Gives LVs space and takes it away, such that nobody ever reads what was there before. */
import { Cleanup } from '../../../../gateway/cleanup.js';
import type { Range } from '../../../../gateway/device.js';
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { alignUp } from '../../../../native/memory.js';
import { type Work, zeroData } from '../../../copy/work.js';
import type { CreateOptions } from '../../pool.js';
import { usePrepared } from '../../prepared-disk.js';
import { temporaryName } from '../../temporary-names.js';
import type { LogicalVolume } from './lvm-report.js';
import { prepareLv } from './prepare-lv.js';
import type { VolumeGroup } from './volume-group.js';

async function zeroLv(group: VolumeGroup, lv: LogicalVolume, range: Range, work: Work): Promise<void> {
  const prepared = await prepareLv(group, lv, { readOnly: false });
  await usePrepared(prepared, (device) => zeroData(device, range, work));
}

/** LVM itself clears only the first 4 KiB. */
async function createThick(group: VolumeGroup, name: string, sizeBytes: number, layout: string[], work: Work) {
  await group.lvm('lvcreate', '--yes', '--name', name, '--size', `${sizeBytes}b`, ...layout, group.name);
  const lv = await group.get(name);
  await zeroLv(group, lv, { offset: 0, length: lv.sizeBytes }, work);
  return lv;
}

async function chooseThinPool(group: VolumeGroup, { thick, thinPool }: CreateOptions): Promise<string | undefined> {
  const refusal = (cause: string, remedy: string) => new BlockgateError(Errno.EINVAL, cause, remedy);
  if (thick && thinPool !== undefined)
    throw refusal('a volume cannot be both thick and thin', 'Leave out --thick or --thin-pool');
  if (thick) return undefined;
  const pools = (await group.list()).filter(({ type }) => type === 'thin-pool');
  const [chosen, rival] = pools.filter(({ name }) => name === (thinPool ?? name));
  const choice = `Give --thick${pools.map(({ name }) => ` or --thin-pool ${name}`).join('')}`;
  if (thinPool !== undefined && chosen === undefined)
    throw refusal(`${group.name} has no thin pool ${thinPool}`, choice);
  if (rival !== undefined) throw refusal(`${group.name} has several thin pools`, choice);
  if (chosen?.zeroesNewChunks === false) {
    const name = group.qualify(chosen.name);
    throw refusal(
      `the thin pool ${name} does not zero new chunks, so a new volume would show old data`,
      `Run \`lvchange --zero y ${name}\`, or give --thick`,
    );
  }
  return chosen?.name;
}

export async function createLv(
  group: VolumeGroup,
  name: string,
  wantedBytes: number,
  options: CreateOptions,
  work: Work,
): Promise<void> {
  const sizeBytes = alignUp(wantedBytes, (await group.describe()).extentBytes);
  const thinPool = await chooseThinPool(group, options);
  if (thinPool === undefined) await createThick(group, name, sizeBytes, [], work);
  else
    await group.lvm(
      'lvcreate',
      '--yes',
      '--name',
      name,
      '--virtualsize',
      `${sizeBytes}b`,
      '--thin',
      group.qualify(thinPool),
    );
}

/** What an LV is called after zeroing, which may have taken hours. */
async function nameIfUnresized(group: VolumeGroup, lv: LogicalVolume): Promise<string> {
  const { name, sizeBytes } = await group.refresh(lv);
  if (sizeBytes === lv.sizeBytes) return group.qualify(name);
  throw new BlockgateError(Errno.ESTALE, `${group.qualify(name)} has been resized meanwhile`, 'Try again');
}

/**
 * Zeroes the new extents as an LV of their own, and only then hands them over. So the volume may be in use,
 * and shows no old data even if this is killed half-way.
 */
async function growThick(group: VolumeGroup, lv: LogicalVolume, sizeBytes: number, work: Work): Promise<void> {
  if (lv.type !== 'linear' && lv.type !== 'striped') {
    const cause = `an LV of type ${lv.type} cannot be grown without showing old data`;
    throw new BlockgateError(Errno.ENOTSUP, cause, 'Use `lvextend`, and zero the new part yourself');
  }
  const layout = lv.stripes > 1 ? ['--stripes', String(lv.stripes), '--stripesize', `${lv.stripeBytes}b`] : [];
  const name = temporaryName();
  const { extents } = await Cleanup.always(async (cleanup) => {
    // What a discard leaves behind need not be zeroes.
    cleanup.add(async () => group.remove(await group.get(name), '--config', 'devices/issue_discards=0'));
    return createThick(group, name, sizeBytes - lv.sizeBytes, layout, work);
  });
  await group.lvm('lvextend', '--size', `${sizeBytes}b`, await nameIfUnresized(group, lv), ...extents);
}

export async function resizeLv(group: VolumeGroup, lv: LogicalVolume, wantedBytes: number, work: Work): Promise<void> {
  const sizeBytes = alignUp(wantedBytes, (await group.describe()).extentBytes);
  const target = ['--size', `${sizeBytes}b`, group.qualify(lv.name)];
  if (sizeBytes === lv.sizeBytes) return;
  if (sizeBytes > lv.sizeBytes) {
    if (lv.type === 'thin') await group.lvm('lvextend', ...target);
    else await growThick(group, lv, sizeBytes, work);
    return;
  }
  if (lv.type === 'thin') {
    // The pool would keep the chunks beyond the end, and show them again if the volume grew.
    await group.lvm('lvreduce', '--test', '--force', ...target);
    await zeroLv(group, lv, { offset: sizeBytes, length: lv.sizeBytes - sizeBytes }, work);
  }
  await group.lvm('lvreduce', '--force', '--size', `${sizeBytes}b`, await nameIfUnresized(group, lv));
}
