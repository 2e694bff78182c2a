/** Every setting of `serve`, once. `readOnly` here is the flag `--read-only` and the file's key `read-only`. */
import { FUSE_ENGINES } from '../../mount/engine.js';
import { parseHostPort } from '../../serve/listen.js';
import { parseSize } from '../../text/units.js';
import {
  checkedNetwork,
  oneOf,
  parseAccessRule,
  parseBandwidth,
  parseParent,
  parsePath,
  parseSwitch,
  parseText,
  wholeNumber,
} from './values.js';

export interface Setting<Value = unknown> {
  /** What the help calls the value. Absent for a switch. */
  argument?: string;
  help?: string;
  /** `directory` is what a relative path starts from. */
  parse(text: string, directory: string): Value;
  /** The flag may be repeated, and the key takes a list. */
  isList?: true;
}

export type SettingTable = Record<string, Setting>;

export type ValuesOf<Table extends SettingTable> = {
  [Key in keyof Table]?: Table[Key] extends { isList: true }
    ? ReturnType<Table[Key]['parse']>[]
    : ReturnType<Table[Key]['parse']>;
};

const toggle = (help: string) => ({ help, parse: parseSwitch });
const single = <Value>(argument: string, parse: Setting<Value>['parse'], help: string) => ({ argument, parse, help });
const list = <Value>(argument: string, parse: Setting<Value>['parse'], help: string) => ({
  ...single(argument, parse, help),
  isList: true as const,
});
const seconds = (help: string) => single('seconds', wholeNumber(1, 3600), help);

const LISTENING = {
  listen: list('host:port', parseHostPort, 'listen on TCP (default: 127.0.0.1:10809)'),
  socket: list('path', parsePath, 'listen on a Unix socket'),
  mount: single('dir', parsePath, 'also show the exports as files in this folder'),
  fuseEngine: single('engine', oneOf(...FUSE_ENGINES), 'native (default) or fuse-native'),
  allowOther: toggle('let other users into the mounted folder'),
};

const SECURITY = {
  tls: single('mode', oneOf('off', 'on', 'require'), 'off, on or require (default: require, given credentials)'),
  tlsCertificates: single('dir', parsePath, 'the folder with server-cert.pem, server-key.pem and ca-cert.pem'),
  tlsVerifyPeer: toggle('demand a client certificate that ca-cert.pem has signed'),
  tlsPsk: single('file', parsePath, 'the file of pre-shared keys, one USER:HEXKEY a line'),
  insecure: toggle('listen beyond loopback although anybody could then use an export'),
};

const RESOURCES = {
  cacheSize: single('size', parseSize, 'memory for the object cache (default: 1G)'),
  workers: single(
    'count',
    wholeNumber(1, 1024),
    'the most worker threads (default: one per core, and 8 for local volumes)',
  ),
  maxConnections: single('count', wholeNumber(1, 1_000_000), 'the most NBD connections (default: 4096)'),
  handshakeTimeout: seconds('how long a client may take to choose an export (default: 30)'),
  deadPeerTimeout: seconds('drop a TCP client that has vanished after about this long (default: 60)'),
  idleTimeout: seconds("close a pool's volume once it has had no user for this long (default: 5)"),
};

const WATCHING = {
  http: single('host:port', parseHostPort, 'serve /metrics, /health, /ready and /status'),
  httpAllow: list('network', checkedNetwork, 'who besides loopback may read them'),
  logLevel: single('level', oneOf('debug', 'info', 'warn', 'error'), 'debug, info (default), warn or error'),
};

const PER_EXPORT = {
  readOnly: toggle('refuse writes'),
  allow: list('rule', parseAccessRule, 'who may connect: NETWORK, id=NAME or NETWORK,id=NAME; add ,ro for read-only'),
  singleWriter: toggle('admit one writing host or identity at a time'),
  maxIops: single('count', wholeNumber(0, 1_000_000_000), 'the most requests a second (default: 0, no limit)'),
  maxBandwidth: single('size', parseBandwidth, 'the most bytes a second (default: 0, no limit)'),
  cacheMode: single('mode', oneOf('off', 'writethrough', 'writeback'), 'off, writethrough (default) or writeback'),
  direct: toggle("bypass the kernel's cache for files and block devices"),
  detectZeroes: toggle('turn writes of zeroes into holes'),
  snapshot: toggle('accept writes, but drop them at exit'),
  standby: toggle('wait for a volume that another gateway holds, and take over when that ends'),
};

/** Their flags are those of every command that takes a source. */
const REACHING_A_SOURCE = {
  conf: { parse: parsePath },
  id: { parse: parseText },
  keyring: { parse: parsePath },
  secrets: { parse: parsePath },
  allowParent: { parse: parsePath, isList: true as const },
  keyFile: { parse: parsePath, isList: true as const },
};

/** Likewise. They apply only to rados: and objects: sources. */
export const REBUILDING = {
  size: { parse: parseSize },
  objectSize: { parse: parseSize },
  stripeUnit: { parse: parseSize },
  stripeCount: { parse: wholeNumber(1, 2 ** 32) },
  parent: { parse: parseParent, isList: true as const },
  overlap: { parse: parseSize },
  ecProfile: { parse: parseText },
  salvage: { parse: parseSwitch },
  damageMap: { parse: parsePath },
};

/** By their headings in the help. */
export const FLAG_GROUPS: Record<string, SettingTable> = {
  'Listening:': LISTENING,
  'TLS and exposure:': SECURITY,
  'For every export:': PER_EXPORT,
  'Resources:': RESOURCES,
  'Watching:': WATCHING,
};

export const EXPORT_SETTINGS = { ...PER_EXPORT, ...REACHING_A_SOURCE, ...REBUILDING };
/** At the top level, the settings of an export are defaults for all of them. */
export const ALL_SETTINGS = { ...LISTENING, ...SECURITY, ...RESOURCES, ...WATCHING, ...EXPORT_SETTINGS };

export type ExportSettings = ValuesOf<typeof EXPORT_SETTINGS>;
export type Settings = ValuesOf<typeof ALL_SETTINGS>;

export const kebabCase = (key: string) => key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
