/** What the `vol` and `snap` commands share. */
import type { Command } from 'commander';
import { BlockgateError, Errno } from '../../native/errors.js';
import { openPool } from '../pools/drivers/open-pool.js';
import type { Pool, Snapshot } from '../pools/pool.js';
import { requireVolume, resolveDisk, resolveVolume } from '../sources/resolve.js';
import { type DiskSource, formatSource } from '../sources/source.js';
import { accessContextOf } from '../sources/source-context.js';
import type { AccessOptions } from '../sources/source-options.js';
import { formatSize } from '../text/units.js';
import { commandGroup } from './options.js';
import { remark } from './output.js';

export function volCommand(program: Command, name: string, description: string): Command {
  return commandGroup(program, 'vol', 'list, make, copy and change volumes').command(name).description(description);
}

interface Named {
  pool: Pool;
  volume: string;
  /** The source, as it is printed. */
  label: string;
}

/** For an argument that must name a volume itself. */
export function asVolume(disk: DiskSource, text: string): Named {
  const source = requireVolume(disk, text);
  if (source.snapshot === undefined)
    return { pool: openPool(source.pool), volume: source.volume, label: formatSource(source) };
  const remedy = `Leave out @${source.snapshot}, or see \`blockgate snap --help\``;
  throw new BlockgateError(Errno.EINVAL, `${text} is a snapshot, and this takes a volume`, remedy);
}

export async function volumeOf(text: string, flags: AccessOptions): Promise<Named> {
  return asVolume(await resolveDisk(text, accessContextOf(flags)), text);
}

/** An argument that must name a snapshot. */
export async function snapshotOf(text: string, flags: AccessOptions): Promise<Named & { member: Snapshot }> {
  const source = await resolveVolume(text, accessContextOf(flags));
  const { volume, snapshot } = source;
  const pool = openPool(source.pool);
  if (source.pool.backend === 'dir') await pool.snapshots(volume);
  if (snapshot === undefined) throw new BlockgateError(Errno.EINVAL, `${text} names no snapshot`, `Write ${text}@SNAP`);
  return { pool, volume, member: { volume, snapshot }, label: formatSource(source) };
}

/** The size that a volume has got, with a remark if the backend rounded it. */
export async function sizeGranted({ pool, volume }: Named, wantedBytes: number): Promise<string> {
  const { sizeBytes } = await pool.info({ volume });
  if (sizeBytes !== wantedBytes) {
    const unit = pool.ref.backend === 'lvm' ? 'extents' : 'blocks';
    remark(`the size was rounded up from ${wantedBytes} to ${sizeBytes} bytes, a whole number of ${unit}`);
  }
  return formatSize(sizeBytes);
}
