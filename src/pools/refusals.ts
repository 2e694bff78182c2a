/** The refusals that every backend words alike. */
import { BlockgateError, Errno } from '../../native/errors.js';
import type { PoolRef } from './names.js';
import { memberLabel, poolLabel } from './names.js';
import type { Member } from './pool.js';

export function notFound(pool: PoolRef, member: Member): BlockgateError {
  const { volume, snapshot } = member;
  const listing = snapshot === undefined ? `vol list ${poolLabel(pool)}` : `snap list ${memberLabel(pool, { volume })}`;
  const remedy = `See what exists with \`blockgate ${listing}\``;
  return new BlockgateError(Errno.ENOENT, `${memberLabel(pool, member)} does not exist`, remedy);
}

export function alreadyExists(pool: PoolRef, member: Member): BlockgateError {
  const cause = `${memberLabel(pool, member)} exists already`;
  return new BlockgateError(Errno.EEXIST, cause, 'Choose another name, or delete it first');
}

/** `what` is the kind of name, such as "an LV". */
export function badName(name: string, what: string, rule: string): BlockgateError {
  return new BlockgateError(Errno.EINVAL, `${JSON.stringify(name)} cannot be the name of ${what}`, rule);
}
