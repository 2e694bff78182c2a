/** The streams that `rbd export-diff` and `rbd export --export-format 2` write. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { MAX_DEVICE_BYTES } from '../../../device.js';
import { CUT_SHORT } from '../container.js';
import type { Cursor } from './cursor.js';
import { RecordIndex, ZEROES } from './record-index.js';

const Tag = { FROM: 'f', TO: 't', PROTECTED: 'p', SIZE: 's', WRITE: 'w', ZERO: 'z', END: 'e' } as const;
/** An export's order, features, stripe unit and count, and metadata. None changes its bytes. */
const [OPTION_TAGS, OPTIONS_END] = ['OTUCM', 'E'];
/** As much as `rbd import-diff` takes. */
const MAX_NAME_BYTES = 4096;
/** Over ten years of daily backups. The kernel's client allows an image 510 snapshots. */
export const MAX_DIFFS = 4000;
const MAX_OPTIONS = 100_000;

export interface DiffHead {
  /** In version 2, a length follows each tag. */
  version: 1 | 2;
  /** Absent if it starts from an empty disk. */
  from?: string;
  /** Absent if it ends with the image as it then was. */
  to?: string;
  sizeBytes?: number;
}

function unknownTag(cursor: Cursor, tag: string): BlockgateError {
  const code = `0x${tag.charCodeAt(0).toString(16).padStart(2, '0')}`;
  const cause = `${cursor.container.label} has a record of the unknown kind ${code} at byte ${cursor.position - 1}`;
  return new BlockgateError(Errno.ENOTSUP, cause, 'It is damaged, or needs the `rbd` of a newer Ceph');
}

async function refuseOtherVersions(cursor: Cursor): Promise<void> {
  const [banner] = /^rbd (diff|image) v\d+(?=\s)/.exec((await cursor.peek(32)).toString('latin1')) ?? [];
  if (banner === undefined) return;
  const cause = `${cursor.container.label} starts with "${banner}", but not as a stream that Blockgate reads here`;
  const remedy = 'A format 2 export goes first. A file that was sent as text has had its line ends changed';
  throw new BlockgateError(Errno.ENOTSUP, cause, remedy);
}

/** The number of diffs that follow. Undefined, without a step, unless a format 2 export starts here. */
export async function readExportHead(cursor: Cursor): Promise<number | undefined> {
  if (!(await cursor.accept('rbd image v2\n'))) return undefined;
  for (let count = 0; !(await cursor.accept(OPTIONS_END)); count++) {
    const tag = await cursor.takeTag();
    if (!OPTION_TAGS.includes(tag)) throw unknownTag(cursor, tag);
    if (count === MAX_OPTIONS) throw cursor.corrupt(`it has more than ${MAX_OPTIONS} options`);
    cursor.skip(await cursor.takeUint64());
  }
  if (!(await cursor.accept('rbd image diffs v2\n'))) throw cursor.corrupt('no diffs follow its options');
  const count = await cursor.takeUint64();
  if (count < 1 || count > MAX_DIFFS) throw cursor.corrupt(`it claims ${count} diffs, not 1 to ${MAX_DIFFS}`);
  return count;
}

async function takeName(cursor: Cursor): Promise<string> {
  const length = (await cursor.take(4)).readUInt32LE();
  if (length === 0 || length > MAX_NAME_BYTES) throw cursor.corrupt(`a snapshot's name has ${length} bytes`);
  return String(await cursor.take(length));
}

/** Undefined, without a step, unless a diff starts here. */
export async function readDiffHead(cursor: Cursor): Promise<DiffHead | undefined> {
  const version = (await cursor.accept('rbd diff v1\n')) ? 1 : (await cursor.accept('rbd diff v2\n')) && 2;
  if (version === false) return void (await refuseOtherVersions(cursor));
  const head: DiffHead = { version };
  const expected = new Set<string>([Tag.FROM, Tag.TO, Tag.PROTECTED, Tag.SIZE]);
  while (expected.delete((await cursor.peek(1)).toString('latin1'))) {
    const tag = await cursor.takeTag();
    // Ceph 16 gives the one byte of PROTECTED a length of 8, so these lengths say nothing.
    if (version === 2) cursor.skip(8);
    if (tag === Tag.PROTECTED) cursor.skip(1);
    else if (tag === Tag.SIZE) head.sizeBytes = await cursor.takeUint64();
    else head[tag === Tag.FROM ? 'from' : 'to'] = await takeName(cursor);
  }
  if (cursor.remainingBytes === 0) throw cursor.corrupt('it ends before its first record', CUT_SHORT);
  if ((head.sizeBytes ?? 0) > MAX_DEVICE_BYTES) throw cursor.corrupt('it gives the image more than 2^53 bytes');
  return head;
}

/** Walks from a diff's head to its end. */
export async function readRecords(
  cursor: Cursor,
  { version }: DiffHead,
  sizeBytes: number,
  countRecord: () => void,
): Promise<RecordIndex> {
  const index = new RecordIndex();
  for (let tag = await cursor.takeTag(); tag !== Tag.END; tag = await cursor.takeTag()) {
    if (tag !== Tag.WRITE && tag !== Tag.ZERO) throw unknownTag(cursor, tag);
    const record = `the record at byte ${cursor.position - 1}`;
    const statedBytes = version === 2 ? await cursor.takeUint64() : undefined;
    const [offset, length] = [await cursor.takeUint64(), await cursor.takeUint64()];
    const dataBytes = tag === Tag.WRITE ? length : 0;
    if (statedBytes !== undefined && statedBytes !== 16 + dataBytes) throw cursor.corrupt(`${record} has two lengths`);
    // `rbd import-diff` cuts zeroes at the end of the image too.
    if (dataBytes > sizeBytes - offset) throw cursor.corrupt(`${record} lies beyond the image's ${sizeBytes} bytes`);
    index.add(offset, Math.min(offset + length, sizeBytes), tag === Tag.WRITE ? cursor.position : ZEROES);
    cursor.skip(dataBytes);
    countRecord();
  }
  return index.inOrder();
}
