/** Chooses among the files that several OSDs hold of one object. */
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { decodeObjectInfo, INFO_ATTRIBUTE, type ObjectInfo } from './object-attributes.js';
import type { ObjectFile } from './object-file.js';
import { MAX_OBJECT_BYTES } from './object-store.js';

export interface Replica {
  file: ObjectFile;
  sizeBytes: number;
  modifiedMs: number;
  changedMs: number;
  /** Undefined where the OSD's attributes were not copied. */
  info: ObjectInfo | undefined;
}

export interface Choice extends Replica {
  /** What the user should know of the other replicas. */
  remark: string | undefined;
}

async function infoOf(file: ObjectFile): Promise<ObjectInfo | undefined> {
  const bytes = await file.attribute(INFO_ATTRIBUTE);
  return bytes && decodeObjectInfo(bytes, typeof file.name.copy === 'number', `the object info of ${file.path}`);
}

async function examine(file: ObjectFile, info: ObjectInfo | undefined): Promise<Replica> {
  if (file.name.isShard) {
    const cause = `${file.path} is one fragment of an erasure-coded object`;
    throw new BlockgateError(Errno.ENOTSUP, cause, 'Only a cluster can join those: use a rados: source');
  }
  const stats = await file.stat();
  if (info !== undefined && stats.sizeBytes < info.sizeBytes) {
    throw new CorruptionError(file.dataPath, `it holds ${stats.sizeBytes} of the object's ${info.sizeBytes} bytes`);
  }
  return { file, info, ...stats };
}

const byVersion = (a: ObjectInfo, b: ObjectInfo) => a.epoch - b.epoch || a.change - b.change;

/** Rejects if no replica can be read, or if only outdated ones can. */
export async function chooseReplica(files: readonly ObjectFile[]): Promise<Choice> {
  const readable: (Replica & { digest: string })[] = [];
  const failures: { error: unknown; info: ObjectInfo | undefined }[] = [];
  for (const file of files) {
    let info: ObjectInfo | undefined;
    try {
      info = await infoOf(file);
      const replica = await examine(file, info);
      const comparedBytes = files.length === 1 ? 0 : Math.min(replica.sizeBytes, 2 * MAX_OBJECT_BYTES);
      readable.push({ ...replica, digest: comparedBytes === 0 ? '' : await file.digest(comparedBytes) });
    } catch (error) {
      // On a stalled disk, each of the other objects would take as long.
      if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
      failures.push({ error, info });
    }
  }
  const hasVersions = readable.every(({ info }) => info !== undefined);
  const votes = (digest: string) => readable.filter((replica) => replica.digest === digest).length;
  const criteria: [string, (a: (typeof readable)[0], b: (typeof readable)[0]) => number][] = [
    ['it has the newest version', (a, b) => (hasVersions && a.info && b.info ? byVersion(a.info, b.info) : 0)],
    ['more replicas agree with it', (a, b) => votes(a.digest) - votes(b.digest)],
    ['its file is the newest, which is a guess', (a, b) => a.modifiedMs - b.modifiedMs],
  ];
  readable.sort((a, b) => criteria.reduce((order, [, compare]) => order || compare(b, a), 0));
  const [best] = readable;
  if (best === undefined) throw failures[0]?.error;
  const newer = failures.find(({ info }) => info && best.info && byVersion(info, best.info) > 0);
  if (newer !== undefined) throw newer.error;

  const rival = readable.find(({ digest }) => digest !== best.digest);
  const reason =
    rival && (criteria.find(([, compare]) => compare(best, rival) > 0)?.[0] ?? 'it is first, which is a guess');
  const remarks = failures.map(({ error }) => `a replica of ${best.file.name.object} is not used: ${messageOf(error)}`);
  if (rival !== undefined) {
    remarks.push(
      `replicas of ${best.file.name.object} differ: ${best.file.path} is used, not ${rival.file.path}, as ${reason}`,
    );
  }
  return { ...best, remark: remarks.join('; ') || undefined };
}
