/** What serving needs to know of pools. */
import type { ChangeHistory } from '../../gateway/nbd/meta-contexts.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { type DiskSource, diskName, formatSource, memberNamed, type PoolRef, type VolumeSource } from '../source.js';
import { changesSince, olderSnapshots } from './history.js';
import { openPool } from './open-pool.js';
import type { Member, Pool } from './pool.js';
import { isTemporary } from './temporary-names.js';

function mayBeExported(pool: Pool, member: Member): boolean {
  try {
    pool.checkNames(member);
  } catch {
    return false;
  }
  return !isTemporary(member.volume) && !isTemporary(member.snapshot);
}

/** Every `volume` and `volume@snapshot` of a pool, as of now. Rejects if the pool cannot be reached. */
export async function listMembers(ref: PoolRef): Promise<string[]> {
  const pool = openPool(ref);
  const members = (await pool.members()).filter((member) => mayBeExported(pool, member));
  return members.map((member) => diskName({ kind: 'volume', pool: ref, ...member })).sort();
}

/** Like `listMembers`, without the snapshots, and quicker for that. */
export async function listVolumeNames(ref: PoolRef): Promise<string[]> {
  const pool = openPool(ref);
  const volumes = (await pool.members('volumes')).filter(
    (member) => member.snapshot === undefined && mayBeExported(pool, member),
  );
  return volumes.map(({ volume }) => volume).sort();
}

/** The member that a client names, if it exists. No name reaches outside the pool. */
export async function findMember(ref: PoolRef, name: string): Promise<VolumeSource | undefined> {
  const pool = openPool(ref);
  const source = memberNamed(ref, name);
  return mayBeExported(pool, source) && (await pool.has(source)) ? source : undefined;
}

/** Only a snapshot has a history: a volume's changes would be out of date as soon as they were told. */
export function changeHistory(source: DiskSource, identity?: string): ChangeHistory {
  if (source.kind !== 'volume' || source.snapshot === undefined) {
    const refusal = () =>
      new BlockgateError(
        Errno.ENOTSUP,
        `${formatSource(source)} is not a snapshot in a pool, so its changes are not known`,
        'Name a snapshot of an RBD image, a thin LV or a zvol, as SOURCE@SNAP',
      );
    return { olderSnapshots: async () => [], changedSince: () => Promise.reject(refusal()) };
  }
  const pool = openPool(source.pool);
  const member = { volume: source.volume, snapshot: source.snapshot, identity };
  return {
    olderSnapshots: () => olderSnapshots(pool, member),
    changedSince: (older) => changesSince(pool, member, older),
  };
}
