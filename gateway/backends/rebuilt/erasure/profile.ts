/** Which code an erasure-coded pool uses, from the settings that Ceph calls its profile. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { KIB, MIB } from '../../../../native/memory.js';

const CODES = ['jerasure reed_sol_van', 'isa reed_sol_van', 'isa cauchy'] as const;
const MAX_SHARDS = 128;
const DEFAULT_UNIT_BYTES = 4 * KIB;
const MAX_UNIT_BYTES = 32 * MIB;

export interface ErasureProfile {
  code: (typeof CODES)[number];
  /** Ceph's k and m. */
  dataCount: number;
  parityCount: number;
  /** An object is dealt out to the data shards in pieces of this size. */
  unitBytes: number;
}

export type ProfileSettings = ReadonlyMap<string, string>;

function codeOf(settings: ProfileSettings, subject: string): ErasureProfile['code'] {
  const plugin = settings.get('plugin') ?? 'jerasure';
  const hasTechniques = plugin === 'jerasure' || plugin === 'isa';
  const name = [
    plugin,
    hasTechniques && (settings.get('technique') ?? 'reed_sol_van'),
    plugin === 'jerasure' && (settings.get('w') ?? '8') !== '8' && `with w=${settings.get('w')}`,
    hasTechniques && settings.get('mapping') && 'with a mapping of its own',
  ]
    .filter(Boolean)
    .join(' ');
  const code = CODES.find((each) => each === name);
  if (code !== undefined) return code;
  const remedy = `Blockgate knows ${CODES.join(', ')}. Others need a running cluster, and a rados: source`;
  throw new BlockgateError(Errno.ENOTSUP, `${subject} has the erasure code ${name}`, remedy);
}

function unitBytesIn(text: string | undefined): number {
  if (text === undefined) return DEFAULT_UNIT_BYTES;
  const [, digits, suffix = ''] = /^(\d+)(?:([km])i?b?)?$/i.exec(text) ?? [];
  return Number(digits) * ({ k: KIB, m: MIB }[suffix.toLowerCase()] ?? 1);
}

/** `stripeBytes` is a pool's own record of k units, which Ceph may have rounded up. */
export function profileFrom(settings: ProfileSettings, subject: string, stripeBytes?: number): ErasureProfile {
  const code = codeOf(settings, subject);
  const countOf = (key: string) => (/^[1-9]\d*$/.test(settings.get(key) ?? '') ? Number(settings.get(key)) : NaN);
  const [dataCount, parityCount] = [countOf('k'), countOf('m')];
  const refusal = (cause: string) =>
    new BlockgateError(Errno.EINVAL, `${subject} ${cause}`, 'Give --ec-profile one such as k=4,m=2,stripe_unit=4K');
  if (!(dataCount + parityCount <= MAX_SHARDS))
    throw refusal(`needs k and m, from 1 up and ${MAX_SHARDS} at most in all`);
  const unitBytes = stripeBytes === undefined ? unitBytesIn(settings.get('stripe_unit')) : stripeBytes / dataCount;
  if (!(unitBytes > 0 && unitBytes <= MAX_UNIT_BYTES && unitBytes % 4 === 0))
    throw refusal('has an impossible stripe unit');
  return { code, dataCount, parityCount, unitBytes };
}

const KNOWN_SETTING = /^(?:k|m|w|plugin|technique|stripe_unit|mapping|directory|packetsize|crush-.*|jerasure-.*)$/;

/** Reads KEY=VALUE pairs, apart by commas or white space, so that what `erasure-code-profile get` prints will do. */
export function parseProfile(text: string): ErasureProfile {
  const pairs = text.split(/[\s,]+/).filter(Boolean);
  const settings = new Map(pairs.map((pair) => [pair.split('=', 1)[0] ?? '', pair.slice(pair.indexOf('=') + 1)]));
  const subject = `the profile ${JSON.stringify(text)}`;
  const profile = profileFrom(settings, subject);
  const unknown = [...settings.keys()].find((key) => !KNOWN_SETTING.test(key));
  if (unknown === undefined && settings.size === pairs.length) return profile;
  const flaw = unknown === undefined ? 'gives a setting twice' : `has the unknown setting ${JSON.stringify(unknown)}`;
  throw new BlockgateError(Errno.EINVAL, `${subject} ${flaw}`, 'It takes k, m, plugin, technique and stripe_unit');
}
