/** The names under which tools leave RADOS objects in a folder. */
import { DIRECTORY_OBJECT, FORMAT_1_HEADER_SUFFIX, parseDataObjectName, TRASH_OBJECT } from '../../rbd/object-names.js';
import type { Home } from '../osd/placement.js';

/** A clone is named after the newest snapshot that it serves. A snapdir stands in for a deleted head. */
export type CopyKind = 'head' | 'snapdir' | number;

export interface ObjectFileName {
  object: string;
  copy: CopyKind;
  /** Where the name says it. */
  home?: Home | undefined;
  /** Set for one fragment of an erasure-coded object. */
  shard?: number | undefined;
  /** Set for what a shard has put aside, in case the write of that number has to be undone. */
  generation?: number | undefined;
}

/** `[SHARD]#POOL:HASH:NAMESPACE:KEY:OBJECT:COPY#[GENERATION]` */
const OBJECTSTORE_TOOL =
  /^([0-9a-f]*)#(\d+):[0-9a-f]{8}:([^:]*):[^:]*:([^:]+):(head|snapdir|[0-9a-f]{1,13})#([0-9a-f]*)$/;
/** `OBJECT_KEY_COPY_HASH[[_NAMESPACE]_POOL[_GENERATION_SHARD]]` */
const FILESTORE =
  /^([^_]+)_[^_]*_(head|snapdir|[0-9a-f]{1,13})_[0-9A-F]{8}(?:(?:_([^_]*))?_([0-9a-f]+))??(?:_([0-9a-f]+)_([0-9a-f]+))?$/;
const NO_GENERATION = 'ffffffffffffffff';
/** `OBJECT[@SNAPSHOT_ID]` */
const PLAIN = /^(.+?)(?:@(\d{1,15}))?$/s;
const FILESTORE_ESCAPES: Record<string, string> = { u: '_', s: '/', d: 'DIR_', n: '\0' };

const copyKindOf = (text: string): CopyKind =>
  text === 'head' || text === 'snapdir' ? text : Number.parseInt(text, 16);

/** ceph-objectstore-tool writes awkward bytes as %XX. */
function unescapeToolName(text: string): string {
  const bytes = Buffer.from(text).toString('latin1');
  const unescaped = bytes.replace(/%([0-9a-f]{2})/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16)));
  return Buffer.from(unescaped, 'latin1').toString();
}

const unescapeFileStoreName = (text: string) => text.replace(/\\(.)/g, (_, code) => FILESTORE_ESCAPES[code] ?? code);
const hexNumberIn = (text: string | undefined) => (text ? Number.parseInt(text, 16) : undefined);

/** Undefined unless it is how ceph-objectstore-tool names an object of a pool, RBD's or not. */
export function parseToolName(name: string): ObjectFileName | undefined {
  const [, shard, pool, namespace = '', object, copy = '', generation] = OBJECTSTORE_TOOL.exec(name) ?? [];
  if (object === undefined) return undefined;
  return {
    object: unescapeToolName(object),
    copy: copyKindOf(copy),
    home: { poolId: Number(pool), namespace: unescapeToolName(namespace) },
    shard: hexNumberIn(shard),
    generation: hexNumberIn(generation),
  };
}

function parseFileStoreName(name: string): ObjectFileName | undefined {
  const [, object, copy = '', namespace = '', pool, generation = NO_GENERATION, shard] = FILESTORE.exec(name) ?? [];
  if (object === undefined) return undefined;
  const poolId = hexNumberIn(pool);
  return {
    object: unescapeFileStoreName(object),
    copy: copyKindOf(copy),
    home: poolId === undefined ? undefined : { poolId, namespace: unescapeFileStoreName(namespace) },
    shard: hexNumberIn(shard),
    generation: generation === NO_GENERATION ? undefined : hexNumberIn(generation),
  };
}

function parsePlainName(name: string): ObjectFileName {
  const [, object = '', snapshotId] = PLAIN.exec(name) ?? [];
  return { object, copy: snapshotId === undefined ? 'head' : Number(snapshotId) };
}

export function isRbdObject(object: string): boolean {
  return (
    parseDataObjectName(object) !== undefined ||
    /^rbd_(?:header|id|object_map)\../.test(object) ||
    [DIRECTORY_OBJECT, TRASH_OBJECT].includes(object) ||
    object.endsWith(FORMAT_1_HEADER_SUFFIX)
  );
}

/** Undefined unless the name is that of an object of RBD's. */
export function parseObjectFileName(name: string): ObjectFileName | undefined {
  const parsed = parseToolName(name) ?? parseFileStoreName(name) ?? parsePlainName(name);
  return isRbdObject(parsed.object) ? parsed : undefined;
}

export const isToolOrFileStoreName = (name: string) => OBJECTSTORE_TOOL.test(name) || FILESTORE.test(name);

/** For a name that is not understood: whether the user probably meant it to be an image's data. */
export function resemblesData(name: string): boolean {
  return /(?:rbd(?:_|\\?u)data|\brb)\.[\w.]+\.[0-9a-f]{12}/.test(name);
}
