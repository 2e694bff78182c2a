import { BlockgateError, Errno } from '../../native/errors.js';
import type { PoolRef } from './names.js';
import { memberLabel } from './names.js';
import type { Member, Pool } from './pool.js';

export function displaced(pool: PoolRef, member: Member): BlockgateError {
  const cause = `${memberLabel(pool, member)} has been renamed, removed or replaced meanwhile`;
  return new BlockgateError(Errno.ESTALE, cause, 'Start again, to take what the name means now');
}

/** Ties a member to what its name means now, unless it is tied already. */
export async function identified<Named extends Member>(pool: Pool, member: Named): Promise<Named & Member> {
  return { ...member, identity: member.identity ?? (await pool.identify(member)) };
}

/** Throws if `member` has an identity, and its name no longer stands for that. */
export async function confirmIdentity(pool: Pool, member: Member): Promise<void> {
  if (member.identity !== undefined && (await pool.identify(member)) !== member.identity)
    throw displaced(pool.ref, member);
}
