/** The text that lists a VMDK disk's extents and names its parent. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { MAX_DEVICE_BYTES } from '../../../device.js';
import { CorruptionError, SECTOR_BYTES } from '../../../layout/on-disk.js';

const NO_PARENT_CID = 0xffff_ffff;
/** Room for the longest path. It also bounds the time that the patterns can take. */
const MAX_LINE_CHARACTERS = 8192;
const FILE_TYPES = ['FLAT', 'VMFS', 'SPARSE', 'VMFSSPARSE', 'SESPARSE'] as const;
const EXTENT_LINE = /^(?:RW|RDONLY)\s+(\d+)\s+(\w+)(?:\s+"([^"\0]+)"(?:\s+(\d+))?)?$/;
const SETTING_LINE = /^([\w.-]+)\s*=\s*(?:"([^\0]*)"|([^"\0]*))$/;

export type ExtentLine = { sizeBytes: number } & (
  | { type: 'ZERO' }
  | { type: (typeof FILE_TYPES)[number]; name: string; skipBytes: number }
);

export interface Descriptor {
  /** It changes when the disk is written to. */
  cid: number | undefined;
  createType: string | undefined;
  parent: { name: string; cid: number } | undefined;
  extents: ExtentLine[];
}

function statedEncoding(bytes: Buffer): string | undefined {
  const mark = bytes.toString('hex', 0, 3);
  if (mark === 'efbbbf') return 'utf-8';
  if (mark.startsWith('fffe') || (bytes[0] !== 0 && bytes[1] === 0)) return 'utf-16le';
  if (mark.startsWith('feff') || (bytes[0] === 0 && bytes[1] !== 0)) return 'utf-16be';
  return /^[ \t]*encoding[ \t]*=[ \t]*"?([\w-]{1,40})/im.exec(bytes.toString('latin1'))?.[1];
}

/** Up to the padding. Bytes that do not fit the encoding matter only in the name of a file, which is then not found. */
export function descriptorText(bytes: Buffer, label: string): string {
  const encoding = statedEncoding(bytes) ?? 'utf-8';
  try {
    return new TextDecoder(encoding).decode(bytes).split('\0', 1)[0] as string;
  } catch {
    const cause = `the descriptor of ${label} is in the unknown encoding ${encoding}`;
    throw new BlockgateError(Errno.ENOTSUP, cause, 'Save it as UTF-8, and change its "encoding" line');
  }
}

export function looksLikeDescriptor(text: string): boolean {
  return /^[ \t]*(# Disk DescriptorFile|createType[ \t]*=)/im.test(text);
}

function extentOf(
  [, sectors, type, name, skipSectors = '0']: RegExpExecArray,
  place: string,
  label: string,
): ExtentLine {
  const sizeBytes = Number(sectors) * SECTOR_BYTES;
  if (type === 'ZERO') return { type, sizeBytes };
  const fileType = FILE_TYPES.find((each) => each === type);
  if (fileType === undefined) {
    const cause = `${label} has an extent of the type ${type}, which Blockgate cannot read`;
    throw new BlockgateError(Errno.ENOTSUP, cause, 'For a raw device mapping, name the device itself');
  }
  if (name === undefined) throw new CorruptionError(label, `${place} names no file`);
  return { type: fileType, sizeBytes, name, skipBytes: Number(skipSectors) * SECTOR_BYTES };
}

function cidIn(settings: Map<string, string>, key: string, label: string): number | undefined {
  const text = settings.get(key.toLowerCase());
  if (text === undefined) return undefined;
  if (!/^[\da-f]{1,8}$/i.test(text)) throw new CorruptionError(label, `its ${key} is no hexadecimal number`);
  return Number.parseInt(text, 16);
}

function parentIn(settings: Map<string, string>, label: string): Descriptor['parent'] {
  const name = settings.get('parentfilenamehint');
  const cid = cidIn(settings, 'parentCID', label) ?? NO_PARENT_CID;
  if (!name && cid === NO_PARENT_CID) return undefined;
  if (name && cid !== NO_PARENT_CID) return { name, cid };
  throw new CorruptionError(label, 'it has only one of parentCID and parentFileNameHint', 'Add the other');
}

/** A line that is not understood is refused: were it an extent, all that follows would be out of place. */
export function parseDescriptor(text: string, label: string): Descriptor {
  const settings = new Map<string, string>();
  const extents: ExtentLine[] = [];
  for (const [index, untrimmed] of text.split(/\r\n?|\n/).entries()) {
    const line = untrimmed.trim();
    if (line === '' || line.startsWith('#')) continue;
    const place = `line ${index + 1} of its descriptor`;
    if (line.length > MAX_LINE_CHARACTERS) throw new CorruptionError(label, `${place} is too long`);
    const extent = EXTENT_LINE.exec(line);
    const [, key, quoted, bare] = SETTING_LINE.exec(line) ?? [];
    if (extent !== null) extents.push(extentOf(extent, place, label));
    else if (key !== undefined) settings.set(key.toLowerCase(), quoted ?? (bare as string));
    else throw new CorruptionError(label, `${place} is neither a setting nor a readable extent`, 'Correct that line');
  }
  if (extents.length === 0) throw new CorruptionError(label, 'its descriptor lists no extent');
  if (extents.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0) >= MAX_DEVICE_BYTES)
    throw new BlockgateError(Errno.EFBIG, `${label} is larger than 2^53 bytes`);
  const createType = settings.get('createtype');
  return { cid: cidIn(settings, 'CID', label), createType, parent: parentIn(settings, label), extents };
}
