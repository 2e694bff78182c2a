/** What serving needs to know of pools. */

import { openPool } from '../pools/drivers/open-pool.js';
import { memberNamed, nameOfMember, type PoolRef, type VolumeSource } from '../pools/names.js';
import type { Member, Pool } from '../pools/pool.js';
import { isTemporary } from '../pools/temporary-names.js';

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
  return members.map(nameOfMember).sort();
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
