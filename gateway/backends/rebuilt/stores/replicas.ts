/** Chooses among the copies that several OSDs hold of one object. */
import { createHash } from 'node:crypto';
import { Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { formatVersion, newerFirst, type ObjectInfo } from '../osd/object-attributes.js';
import { giveBack } from '../spare-buffers.js';
import { agreedBy, UNCHECKED_EXPORT } from './agreement.js';
import { type FileFacts, type HeldCopy, infoOf, type JoinedObject, type Remarker } from './held-copy.js';
import { MAX_OBJECT_BYTES } from './object-store.js';

interface Replica extends FileFacts {
  file: HeldCopy;
  info: ObjectInfo | undefined;
  digest: string;
}

const readWhole = (file: HeldCopy, sizeBytes: number) => file.readStart(Math.min(sizeBytes, 2 * MAX_OBJECT_BYTES));

async function digestOf(file: HeldCopy, sizeBytes: number): Promise<string> {
  const bytes = await readWhole(file, sizeBytes);
  const digest = createHash('sha256').update(bytes).digest('hex');
  giveBack([bytes]);
  return digest;
}

async function examine(file: HeldCopy, info: ObjectInfo | undefined, hasRivals: boolean): Promise<Replica> {
  const stats = await file.stat();
  if (info !== undefined && stats.sizeBytes < info.sizeBytes) {
    throw new CorruptionError(file.path, `it holds ${stats.sizeBytes} of the object's ${info.sizeBytes} bytes`);
  }
  const digest = hasRivals ? await digestOf(file, stats.sizeBytes) : '';
  return { file, info, digest, ...stats };
}

/** Rejects if no replica can be read, or if only outdated ones can. */
async function chooseReplica(files: readonly HeldCopy[], remark: Remarker): Promise<Replica> {
  const readable: Replica[] = [];
  const failures: { error: unknown; info: ObjectInfo | undefined }[] = [];
  for (const file of files) {
    let info: ObjectInfo | undefined;
    try {
      info = await infoOf(file);
      readable.push(await examine(file, info, files.length > 1));
    } catch (error) {
      // On a stalled disk, each of the other objects would take as long.
      if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
      failures.push({ error, info });
    }
  }
  const hasVersions = readable.every(({ info }) => info !== undefined);
  const votes = (digest: string) => readable.filter((replica) => replica.digest === digest).length;
  const criteria: [string, (a: Replica, b: Replica) => number][] = [
    ['it has the newest version', (a, b) => (hasVersions && a.info && b.info ? newerFirst(b.info, a.info) : 0)],
    ['more replicas agree with it', (a, b) => votes(a.digest) - votes(b.digest)],
    [
      'its file is the newest, which is a guess',
      (a, b) => (a.file.group && b.file.group ? 0 : a.modifiedMs - b.modifiedMs),
    ],
  ];
  readable.sort((a, b) => criteria.reduce((order, [, compare]) => order || compare(b, a), 0));
  const [best] = readable;
  if (best === undefined) throw failures[0]?.error;
  const newer = failures.find(({ info }) => info && best.info && newerFirst(info, best.info) < 0);
  if (newer !== undefined) throw newer.error;

  const { object } = best.file.name;
  for (const { error } of failures) remark(`a replica of ${object} is not used: ${messageOf(error)}`, false);
  const rival = readable.find(({ digest }) => digest !== best.digest);
  if (rival !== undefined) {
    const reason = criteria.find(([, compare]) => compare(best, rival) > 0)?.[0] ?? 'it is first, which is a guess';
    remark(`replicas of ${object} differ: ${best.file.path} is used, not ${rival.file.path}, as ${reason}`, true);
  }
  if (readable.length === 1 && !best.file.isChecksummed) remark(UNCHECKED_EXPORT, true);
  return best;
}

/** With `known`, all files are of that version, and are compared only once their bytes are wanted. */
export async function joinReplicas(
  files: readonly HeldCopy[],
  remark: Remarker,
  known?: ObjectInfo,
): Promise<JoinedObject> {
  let choosing: Promise<Replica> | undefined;
  const choose = () => {
    choosing ??= chooseReplica(files, remark).catch((error) => {
      choosing = undefined;
      throw error;
    });
    return choosing;
  };
  const { file, info, sizeBytes, changedMs } = known
    ? { file: files[0], info: known, sizeBytes: known.sizeBytes, changedMs: 0 }
    : await choose();
  return {
    sizeBytes,
    info,
    version: info ? formatVersion(info) : String(changedMs),
    path: file?.lastingPath,
    read: async (offset, length, address) => (await choose()).file.read(offset, length, address),
    async verify() {
      const chosen = await choose();
      if (files.length === 1) await readWhole(chosen.file, sizeBytes);
    },
    ask: (what, read) => agreedBy(known ? files : [file as HeldCopy], what, read, remark),
  };
}
