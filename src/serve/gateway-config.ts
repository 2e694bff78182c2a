/** Everything that a running gateway is told, complete and checked. */
import { availableParallelism } from 'node:os';
import type { CacheMode } from '../../gateway/devices/thread-cache.js';
import type { RateLimits } from '../../gateway/devices/throttled-device.js';
import type { TlsSettings } from '../../gateway/io/tls-server.js';
import type { WorkerLimits } from '../../gateway/workers/worker-pool.js';
import { GIB } from '../../native/memory.js';
import type { Source } from '../sources/source.js';

/** `fd` is a listening socket that was inherited, as from systemd. */
export type ListenAddress = { host: string; port: number } | { path: string } | { fd: number };

/** A client must match the networks and the identities; a list that is absent matches everybody. */
export interface AccessRule {
  /** Addresses, CIDR ranges, or `unix` for Unix sockets. */
  networks?: string[] | undefined;
  /** PSK user names, and subjects or common names of certificates. */
  identities?: string[] | undefined;
  readOnly: boolean;
}

export interface ExportConfig {
  /** For a pool: what its volumes' names start with, before a slash; or empty. */
  name: string;
  source: Source;
  readOnly: boolean;
  cacheMode: CacheMode;
  direct: boolean;
  detectsZeroes: boolean;
  /** Writes go to an overlay that is thrown away. */
  hasOverlay: boolean;
  /** What to do if another client holds an RBD image's lock. */
  ifLocked: 'refuse' | 'standby' | 'takeover';
  /** The first rule that matches decides. Absent: everybody may. */
  allow?: AccessRule[] | undefined;
  singleWriter: boolean;
  limits: RateLimits;
}

export interface TlsConfig extends TlsSettings {
  isRequired: boolean;
}

export interface GatewayConfig extends WorkerLimits {
  listeners: ListenAddress[];
  exports: ExportConfig[];
  tls?: TlsConfig | undefined;
  /** Allows listening beyond loopback although anybody could then use an export. */
  insecure: boolean;
  cacheSizeBytes: number;
  maxConnections: number;
  handshakeTimeoutMs: number;
  /** A TCP client that has vanished is dropped after about this long. */
  deadPeerS: number;
  /** A pool's volume is closed once it has had no user for this long. */
  idleCloseMs: number;
}

export const EXPORT_DEFAULTS = {
  readOnly: false,
  cacheMode: 'writethrough',
  direct: false,
  detectsZeroes: false,
  hasOverlay: false,
  ifLocked: 'refuse',
  singleWriter: false,
  limits: {},
} as const satisfies Partial<ExportConfig>;

export const GATEWAY_DEFAULTS = {
  insecure: false,
  cacheSizeBytes: GIB,
  workers: availableParallelism(),
  spareWorkers: 8,
  maxConnections: 4096,
  handshakeTimeoutMs: 30_000,
  deadPeerS: 60,
  idleCloseMs: 5000,
} as const satisfies Partial<GatewayConfig>;
