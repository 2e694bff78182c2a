/** Parsers for the values of settings. A flag, the file and the library all give them as text. */

import { resolve } from 'node:path';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { parseNetwork } from '../../serve/access.js';
import type { AccessRule } from '../../serve/gateway-config.js';
import { splitPrefix } from '../../sources/source-kinds.js';
import { parseSize } from '../../text/units.js';

export const invalid = (cause: string, remedy?: string) => new BlockgateError(Errno.EINVAL, cause, remedy);

export function parseSwitch(text: string): boolean {
  if (/^(true|yes|on)$/i.test(text)) return true;
  if (/^(false|no|off)$/i.test(text)) return false;
  throw invalid(`"${text}" is neither true nor false`);
}

export function oneOf<const Choice extends string>(...choices: Choice[]): (text: string) => Choice {
  return (text) => {
    const choice = choices.find((each) => each === text.toLowerCase());
    if (choice === undefined) throw invalid(`"${text}" is not one of ${choices.join(', ')}`);
    return choice;
  };
}

export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw invalid(`"${text}" is not a whole number from ${min} to ${max}`);
  };
}

export function parseText(text: string): string {
  if (text === '' || text.includes('\0')) throw invalid('the value is empty, or holds a NUL');
  return text;
}

/** `directory` is what a relative path starts from. */
export function parsePath(text: string, directory: string): string {
  return resolve(directory, parseText(text));
}

/** Makes the relative path in a source absolute. A slash at its end, which marks a pool, stays. */
export function parseSource(text: string, directory: string): string {
  const { kind, rest } = splitPrefix(text);
  const anchorInner = (inner: string) => parseSource(inner, directory);
  const prefix = text.slice(0, text.length - rest.length);
  if (kind.anchor !== undefined) return prefix + kind.anchor(rest, { directory, anchorInner });
  if (kind.operand === 'name') return text;
  if (kind.operand === 'source') return prefix + anchorInner(rest);
  return parseText(rest).startsWith('/') ? text : `${kind.prefix}:${directory}/${rest}`;
}

/** Unlike other sources, a parent without a scheme is a prefix of objects and not a path. */
export function parseParent(text: string, directory: string): string {
  return /^[a-z]+:/.test(text) ? parseSource(text, directory) : parseText(text);
}

export function parseBandwidth(text: string): number {
  return parseSize(text.replace(/\/s$/, ''));
}

export function checkedNetwork(text: string): string {
  parseNetwork(text);
  return text;
}

/** Reads `NETWORK,...,id=NAME,ro`, where every part is optional but one network or the identity. */
export function parseAccessRule(text: string): AccessRule {
  const [, who = '', mode] = /^(.*?)(?:,\s*(ro|rw))?$/s.exec(text.trim()) ?? [];
  // The identity runs to the end, since a certificate's subject has commas of its own.
  const [, networks = who, identity] = /^(?:(.+?),\s*)??id=(.*)$/s.exec(who) ?? [];
  const isSubject = /^[\w.]+=/.test(identity ?? '') && !/,\s*id=/.test(identity ?? '');
  if (identity === '' || (identity?.includes(',') && !isSubject)) {
    throw invalid(`"${text}" is not a rule`, 'Write networks, then one identity, then ro: 192.0.2.0/24,id=alice,ro');
  }
  return {
    networks: who.startsWith('id=') ? undefined : networks.split(',').map((each) => checkedNetwork(each.trim())),
    identities: identity === undefined ? undefined : [identity],
    readOnly: mode === 'ro',
  };
}
