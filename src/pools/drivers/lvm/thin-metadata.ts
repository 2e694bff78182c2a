/** What a thin pool's metadata says of its volumes. Devices are named as MAJOR:MINOR. */
import { realpath } from 'node:fs/promises';
import { basename } from 'node:path';
import type { Range } from '../../../../gateway/device.js';
import { BlockgateError, Errno, errnoOf } from '../../../../native/errors.js';
import { mapperTarget, tellMapperTarget } from '../../../../native/volume-ioctls.js';
import { type CommandLine, retryWhileBusy, Tools } from '../../tool.js';
import { lvmLocks, Reminder } from './volume-group.js';

const SECTOR_BYTES = 512;

/** An active thin volume, as the kernel has it. */
export interface ThinTarget {
  device: string;
  thinId: number;
  /** If so, an unmapped chunk reads as that origin's data, not as zeroes. */
  hasExternalOrigin: boolean;
  poolDevice: string;
  metadataDevice: string;
  chunkBytes: number;
  /** Whether a discarded chunk reads as zeroes, and what is not written of it afterwards still does. */
  discardZeroes: boolean;
}

export async function thinTargetOf(device: string): Promise<ThinTarget | undefined> {
  const [type, poolDevice = '', thinId, externalOrigin] = await mapperTarget(device, 'table');
  // With a snapshot that is not thin, a thin volume lies behind another target.
  if (type !== 'thin') return undefined;
  const [, metadataDevice = '', , chunkSectors, ...features] = await mapperTarget(poolDevice, 'table');
  const chunkBytes = Number(chunkSectors) * SECTOR_BYTES;
  const hasExternalOrigin = externalOrigin !== undefined;
  const keepsOldData = features.includes('ignore_discard') || features.includes('skip_block_zeroing');
  // The kernel splits a long discard at powers of two, and the pool ignores the parts of a chunk.
  const discardZeroes = !hasExternalOrigin && !keepsOldData && Number.isInteger(Math.log2(chunkBytes));
  return { device, thinId: Number(thinId), hasExternalOrigin, poolDevice, metadataDevice, chunkBytes, discardZeroes };
}

/** The ranges in the output of thin_dump or thin_delta. Anything unforeseen throws rather than go unreported. */
export async function parseThinRanges(
  lines: AsyncIterable<string> | Iterable<string>,
  chunkBytes: number,
): Promise<Range[]> {
  const ranges: { offset: number; length: number }[] = [];
  let isComplete = false;
  for await (const line of lines) {
    isComplete ||= /<\/(device|diff)>/.test(line);
    if (/^\s*(<\/?(superblock|device|diff|same)\b[^<]*)?$/.test(line)) continue;
    const first =
      /^\s*<(?:range_mapping|single_mapping|different|left_only|right_only)\b[^<]*? (?:origin_begin|origin_block|begin)="(\d+)"[^<]*$/.exec(
        line,
      );
    const chunks = line.includes('<single_mapping') ? '1' : / length="(\d+)"/.exec(line)?.[1];
    if (first === null || chunks === undefined)
      throw new BlockgateError(Errno.EIO, `cannot understand the thin metadata: ${line.trim().slice(0, 80)}`);
    const offset = Number(first[1]) * chunkBytes;
    const length = Number(chunks) * chunkBytes;
    const last = ranges.at(-1);
    if (last !== undefined && last.offset + last.length === offset) last.length += length;
    else ranges.push({ offset, length });
  }
  if (!isComplete) throw new BlockgateError(Errno.EIO, 'the thin metadata does not list the volume');
  return ranges;
}

/** Runs a thin tool on a frozen view of the metadata. A pool has one such view, so its users take turns. */
function readMetadata({ poolDevice, metadataDevice, chunkBytes }: ThinTarget, ...command: CommandLine) {
  const tellPool = (message: string) => tellMapperTarget(poolDevice, message);
  const reservation = new Reminder(`thin-metadata@${poolDevice}`);
  const reserve = async () => {
    reservation.set();
    await tellPool('reserve_metadata_snap').catch((error) => {
      // One that was given up on may still be granted.
      if (errnoOf(error) !== Errno.ETIMEDOUT) reservation.clear();
      if (errnoOf(error) !== Errno.EBUSY) throw error;
      throw new BlockgateError(Errno.EBUSY, "another program has reserved the thin pool's metadata snapshot");
    });
  };
  return lvmLocks.exclusively(`the thin pool ${poolDevice}`, async () => {
    const path = `/dev/${basename(await realpath(`/sys/dev/block/${metadataDevice}`))}`;
    // A Blockgate was killed while it held the view.
    if (reservation.isSet) await tellPool('release_metadata_snap').catch(() => {});
    await retryWhileBusy(reserve);
    try {
      return await parseThinRanges(
        new Tools(`the thin pool ${poolDevice}`).lines([...command, '--metadata-snap', path]),
        chunkBytes,
      );
    } finally {
      await tellPool('release_metadata_snap');
      reservation.clear();
    }
  });
}

export function mappedRanges(target: ThinTarget): Promise<Range[]> {
  return readMetadata(target, 'thin_dump', '--dev-id', String(target.thinId));
}

/** The chunks that two volumes of a pool do not share. The other one need not be active. */
export function differingRanges(target: ThinTarget, otherThinId: number): Promise<Range[]> {
  return readMetadata(target, 'thin_delta', '--snap1', String(otherThinId), '--snap2', String(target.thinId));
}
