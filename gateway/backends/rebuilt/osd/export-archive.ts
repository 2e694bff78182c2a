/** The files that `ceph-objectstore-tool --op export` writes: one placement group each, as a row of sections. */
import type { FileHandle } from 'node:fs/promises';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { MIB } from '../../../../native/memory.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { CephDecoder } from '../../rbd/ceph-decoder.js';
import type { FolderContents } from '../stores/folder-contents.js';
import { FilePin, fill } from '../stores/object-file.js';
import { ArchivedObject } from './archived-object.js';
import { GroupCopy } from './group-copy.js';
import { decodeGroupInfo, decodeLogEntry, decodeObjectId } from './group-records.js';
import { decodeOsdMap, decodeOsdNumber } from './osd-map.js';
import { groupBitsOf, sortKeyOf } from './placement.js';
import { MAX_GROUP_BITS } from './pool-groups.js';

const MAGIC = 0xffceffce;
const VERSION = 2;
const Type = {
  GROUP: 1,
  GROUP_END: 2,
  OBJECT: 3,
  OBJECT_END: 4,
  DATA: 5,
  ATTRIBUTES: 6,
  OMAP_HEADER: 7,
  OMAP: 8,
  RECORDS: 9,
  POOL: 10,
} as const;
const [START_BYTES, HEADER_BYTES, FOOTER_BYTES] = [16, 18, 10];
const FOOTER_MAGIC = 0xecffffce;
/** An envelope, the offset and length in the object, and the length again. */
const DATA_LEAD_BYTES = 6 + 8 + 8 + 4;
const MAX_SECTION_BYTES = 256 * MIB;
const NO_SHARD = 0xff;

interface Section {
  type: number;
  /** Where its body is in the file. */
  offset: number;
  length: number;
}

class ArchiveReader {
  #at = START_BYTES;

  constructor(
    private readonly file: FileHandle,
    private readonly path: string,
    private readonly sizeBytes: number,
    private readonly noteProgress: () => void,
  ) {}

  async bytesAt(offset: number, length: number): Promise<Buffer> {
    if (offset + length > this.sizeBytes) throw new CorruptionError(this.path, 'it is cut short');
    const bytes = Buffer.allocUnsafe(length);
    await fill(this.file, this.path, bytes, offset);
    this.noteProgress();
    return bytes;
  }

  async next(): Promise<Section> {
    const { body } = new CephDecoder(await this.bytesAt(this.#at, HEADER_BYTES), this.path).struct();
    const section = { type: body.u32() >>> 24, offset: this.#at + HEADER_BYTES, length: body.u64() };
    const end = section.offset + section.length;
    const isFramed = async () =>
      (await this.bytesAt(end, FOOTER_BYTES)).readUInt32LE(FOOTER_BYTES - 4) === FOOTER_MAGIC;
    if (section.length > MAX_SECTION_BYTES || (section.length > 0 && !(await isFramed())))
      throw new CorruptionError(this.path, `the section at ${this.#at} has no end`);
    this.#at = section.length === 0 ? end : end + FOOTER_BYTES;
    return section;
  }

  async bodyOf(section: Section, expectedType: number): Promise<CephDecoder> {
    if (section.type !== expectedType) throw this.misplaced(section);
    return new CephDecoder(await this.bytesAt(section.offset, section.length), this.path).struct().body;
  }

  misplaced({ type, offset }: Section): BlockgateError {
    if (type !== Type.POOL)
      return new CorruptionError(this.path, `a section of type ${type} has no place at ${offset}`);
    return new BlockgateError(Errno.ENOTSUP, 'it is from `rados export`', 'Bring it into a pool with `rados import`');
  }
}

async function readGroup(reader: ArchiveReader, path: string, contents: FolderContents): Promise<GroupCopy> {
  const start = await reader.bodyOf(await reader.next(), Type.GROUP);
  const [, poolId, seed] = [start.u8(), start.u64(), start.u32(), start.u32()];
  const osd = decodeOsdNumber(start);
  const records = await reader.bodyOf(await reader.next(), Type.RECORDS);
  records.take(1 + 4); // the version of its format, and its epoch
  const info = decodeGroupInfo(records);
  const log = records.struct().body;
  log.take(12 + 12); // its head and tail
  const entries = log.list(() => decodeLogEntry(log));
  records.struct(); // its past members
  const map = decodeOsdMap(records, path);
  const groupCount = map.pools.get(poolId)?.groupCount ?? 0;
  if (seed >= groupCount || groupCount > 2 ** MAX_GROUP_BITS)
    throw new CorruptionError(path, 'its map lacks its placement group');
  // Thousands of archives have the same few maps.
  if (!contents.maps.some(({ clusterId, epoch }) => clusterId === map.clusterId && epoch === map.epoch))
    contents.maps.push({ ...map, origin: path });
  return new GroupCopy({ label: path, osd, poolId, seed, bitCount: groupBitsOf(seed, groupCount) }, info, entries);
}

async function readObjectParts(reader: ArchiveReader, object: ArchivedObject): Promise<void> {
  for (let section = await reader.next(); section.type !== Type.OBJECT_END; section = await reader.next()) {
    if (section.type === Type.DATA) {
      const lead = await reader.bytesAt(section.offset, DATA_LEAD_BYTES);
      const data = { offset: section.offset + DATA_LEAD_BYTES, length: section.length - DATA_LEAD_BYTES };
      if (data.length < 0 || Number(lead.readBigUInt64LE(6)) !== object.sizeBytes) throw reader.misplaced(section);
      object.addData(data);
    } else if (section.type === Type.ATTRIBUTES) object.attributeSections.push(section);
    else if (section.type === Type.OMAP) object.omapSections.push(section);
    else if (section.type !== Type.OMAP_HEADER) throw reader.misplaced(section);
  }
}

/** Objects come in the OSD's order, so an archive that breaks off still speaks for those before the break. */
async function readObjects(reader: ArchiveReader, pin: FilePin, group: GroupCopy, contents: FolderContents) {
  let reached = 0;
  try {
    for (let section = await reader.next(); section.type !== Type.GROUP_END; section = await reader.next()) {
      const start = await reader.bodyOf(section, Type.OBJECT);
      const { object, copy, home, hash } = decodeObjectId(start);
      const [, shard] = [start.take(8), start.u8()];
      const held = new ArchivedObject(
        pin,
        { object, copy, home, shard: shard === NO_SHARD ? undefined : shard },
        group,
        contents.calls,
      );
      await readObjectParts(reader, held);
      contents.addCopy(held);
      group.listedCount++;
      reached = sortKeyOf(hash);
    }
  } catch (error) {
    group.info = { ...group.info, filledBelow: Math.min(group.info.filledBelow, reached) };
    contents.noteFlaw(`only the first ${group.listedCount} objects of ${pin.path} are used: ${messageOf(error)}`);
  }
}

/** Adds what is in the file, if that is an archive. What cannot be read is noted, and counts as absent. */
export async function gatherArchive(path: string, contents: FolderContents): Promise<void> {
  const pin = new FilePin(path);
  const read = async (file: FileHandle, sizeBytes: number, noteProgress: () => void) => {
    const reader = new ArchiveReader(file, path, sizeBytes, noteProgress);
    const start = sizeBytes < START_BYTES ? undefined : await reader.bytesAt(0, START_BYTES);
    if (start?.readUInt32LE(0) !== MAGIC) return;
    contents.hasOsds = true;
    const [version, headerBytes, footerBytes] = [4, 8, 12].map((at) => start.readUInt32LE(at));
    if (version !== VERSION || headerBytes !== HEADER_BYTES || footerBytes !== FOOTER_BYTES)
      throw new BlockgateError(Errno.ENOTSUP, `it is an export in an unknown format (version ${version})`);
    const group = await readGroup(reader, path, contents);
    await readObjects(reader, pin, group, contents);
    contents.addGroup(group);
  };
  await contents.calls
    .ask(`read ${path}`, (noteProgress) => pin.withFile((file, { size }) => read(file, Number(size), noteProgress)))
    .catch((error) => {
      if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
      contents.noteFlaw(`going on without ${path}: ${messageOf(error)}`);
    });
}
