/** The names under which tools leave RADOS objects in a folder. */
import { DIRECTORY_OBJECT, FORMAT_1_HEADER_SUFFIX, parseDataObjectName, TRASH_OBJECT } from '../../rbd/object-names.js';

/** A clone is named after the newest snapshot that it serves. A snapdir stands in for a deleted head. */
export type CopyKind = 'head' | 'snapdir' | number;

export interface ObjectFileName {
  object: string;
  copy: CopyKind;
  /** Tells the pools and namespaces of one folder apart, where the name says them. */
  pool: string;
  /** One fragment of an erasure-coded object. */
  isShard: boolean;
}

/** `[SHARD]#POOL:HASH:NAMESPACE:KEY:OBJECT:COPY#[GENERATION]` */
const OBJECTSTORE_TOOL = /^(\w*)#(\d+):[0-9a-f]{8}:([^:]*):[^:]*:([^:]+):(head|snapdir|[0-9a-f]{1,13})#\w*$/;
/** `OBJECT_KEY_COPY_HASH[[_NAMESPACE]_POOL[_GENERATION_SHARD]]` */
const FILESTORE =
  /^([^_]+)_[^_]*_(head|snapdir|[0-9a-f]{1,13})_[0-9A-F]{8}((?:_[^_]*)?_[0-9a-f]+)??(_[0-9a-f]+_[0-9a-f]+)?$/;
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

function parseAnyName(name: string): ObjectFileName {
  const tool = OBJECTSTORE_TOOL.exec(name);
  if (tool !== null) {
    const [, shard, pool, namespace, object = '', copy = ''] = tool;
    return {
      object: unescapeToolName(object),
      copy: copyKindOf(copy),
      pool: `${pool}/${namespace}`,
      isShard: shard !== '',
    };
  }
  const fileStore = FILESTORE.exec(name);
  if (fileStore !== null) {
    const [, escaped = '', copy = '', pool = '', shard] = fileStore;
    const object = escaped.replace(/\\(.)/g, (_, code) => FILESTORE_ESCAPES[code] ?? code);
    return { object, copy: copyKindOf(copy), pool, isShard: shard !== undefined };
  }
  const [, object = '', snapshotId] = PLAIN.exec(name) ?? [];
  return { object, copy: snapshotId === undefined ? 'head' : Number(snapshotId), pool: '', isShard: false };
}

function isRbdObject(object: string): boolean {
  return (
    parseDataObjectName(object) !== undefined ||
    /^rbd_(?:header|id|object_map)\../.test(object) ||
    [DIRECTORY_OBJECT, TRASH_OBJECT].includes(object) ||
    object.endsWith(FORMAT_1_HEADER_SUFFIX)
  );
}

/** Undefined unless the name is that of an object of RBD's. */
export function parseObjectFileName(name: string): ObjectFileName | undefined {
  const parsed = parseAnyName(name);
  return isRbdObject(parsed.object) ? parsed : undefined;
}

/** For a name that is not understood: whether the user probably meant it to be an image's data. */
export function resemblesData(name: string): boolean {
  return /(?:rbd(?:_|\\?u)data|\brb)\.[\w.]+\.[0-9a-f]{12}/.test(name);
}
