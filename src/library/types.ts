/** The library's public types. They use nothing of Node or of any package, so a consumer needs no other declarations. */
import type { SourceOptions } from '../sources/source-options.js';

export type { SourceOptions };

export interface OpenOptions extends SourceOptions {
  /** Without it the disk is read-only. */
  writable?: boolean;
  /** Bypass the kernel's cache for files and block devices. */
  direct?: boolean;
}

/** An open volume. Any alignment is allowed; a range outside the disk rejects with EINVAL and changes nothing. */
export interface Disk {
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  read(offset: number, length: number): Promise<Uint8Array>;
  /** Leave `bytes` unchanged until it settles. The write is durable only after a flush. */
  write(offset: number, bytes: Uint8Array): Promise<void>;
  /** Makes all finished writes durable. */
  flush(): Promise<void>;
  /** Waits for the operations under way, flushes, and gives up all locks. Rejects if data may have been lost. */
  close(): Promise<void>;
}

/** Bytes, or text such as `64M`. */
export type Size = number | string;
export type OneOrMany<Item> = Item | Item[];

/** A client must match the networks and the identities. Give at least one of the two. */
export interface AllowRule {
  networks?: OneOrMany<string>;
  identities?: OneOrMany<string>;
  readOnly?: boolean;
}

export interface ExportOptions extends SourceOptions {
  readOnly?: boolean;
  allow?: OneOrMany<string | AllowRule>;
  singleWriter?: boolean;
  maxIops?: number;
  maxBandwidth?: Size;
  cacheMode?: 'off' | 'writethrough' | 'writeback';
  direct?: boolean;
  detectZeroes?: boolean;
  snapshot?: boolean;
  standby?: boolean;
}

/** The keys of the configuration file, in camel case. Those of an export are defaults for all exports. */
export interface GatewayOptions extends ExportOptions {
  exports?: Record<string, string | (ExportOptions & { source: string })>;
  pools?: Record<string, string | (ExportOptions & { source: string })>;
  listen?: OneOrMany<string>;
  socket?: OneOrMany<string>;
  mount?: string;
  fuseEngine?: 'native' | 'fuse-native';
  allowOther?: boolean;
  tls?: 'off' | 'on' | 'require';
  tlsCertificates?: string;
  tlsVerifyPeer?: boolean;
  tlsPsk?: string;
  insecure?: boolean;
  cacheSize?: Size;
  workers?: number;
  maxConnections?: number;
  /** In seconds, like the two that follow. */
  handshakeTimeout?: number;
  deadPeerTimeout?: number;
  idleTimeout?: number;
  http?: string;
  httpAllow?: OneOrMany<string>;
  /** Without it nothing is logged. */
  logLevel?: 'debug' | 'info' | 'warn' | 'error';
}

export interface RunningGateway {
  /** Where it listens: socket paths, and HOST:PORT with the real port in place of 0. */
  readonly addresses: string[];
  readonly httpAddress: string | undefined;
  /** Changes to these options as SIGHUP would. If it rejects, nothing has changed. */
  reload(options: GatewayOptions): Promise<void>;
  /** Answers the requests begun, flushes, and gives up all locks. Rejects if data may have been lost. */
  stop(): Promise<void>;
}
