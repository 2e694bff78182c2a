/** Lays flags over the file over the defaults. */

import { constants } from 'node:fs';
import { type LogLevel, log } from '../../../gateway/log.js';
import { DEFAULT_PORT } from '../../../gateway/nbd/protocol.js';
import { BlockgateError, errnoOf, messageOf, systemError } from '../../../native/errors.js';
import { accessErrno } from '../../host/paths.js';
import { checkHttpExposure, type HttpConfig } from '../../monitor/http-access.js';
import type { MountOptions } from '../../mount/mount-gateway.js';
import {
  EXPORT_DEFAULTS,
  type ExportConfig,
  GATEWAY_DEFAULTS,
  type GatewayConfig,
  type ListenAddress,
  type TlsConfig,
} from '../../serve/gateway-config.js';
import { checkNotMissingPrefix, resolveSource } from '../../sources/resolve.js';
import { diskName, isEncrypted, rebuiltSpecOf, splitNamedSource } from '../../sources/source.js';
import { checkKeyIsUsed, sourceContextOf } from '../../sources/source-context.js';
import { readKeyFile } from '../../text/key-file.js';
import type { ConfigDocument, DeclaredExport } from './document.js';
import { kebabCase, REBUILDING, type Settings } from './settings.js';
import { invalid } from './values.js';

/** A gateway, and what runs beside it. */
export interface ServiceConfig {
  gateway: GatewayConfig;
  http: HttpConfig | undefined;
  mount: MountOptions | undefined;
  logLevel: LogLevel | undefined;
}

/** What stays the same from one reload to the next. */
export interface Invocation {
  /** Each is [NAME=]SOURCE. */
  sources: string[];
  flags: Settings & { takeover?: boolean };
  /** Listening sockets that the process was started with. */
  inherited?: ListenAddress[];
}

async function checkKeyFile(path: string): Promise<void> {
  const errno = path === '/dev/stdin' ? 0 : await accessErrno(path, constants.R_OK);
  if (errno !== 0) throw systemError(errno, `read the key file ${path}`);
}

async function exportOf(name: string | undefined, text: string, settings: Invocation['flags']): Promise<ExportConfig> {
  const source = await resolveSource(
    text,
    sourceContextOf({ salvage: settings.damageMap ? true : undefined, ...settings }),
  );
  // Otherwise a reload would find a wrong name only after it has closed the volume.
  for (const path of isEncrypted(source) ? (settings.keyFile ?? []) : []) await checkKeyFile(path);
  return {
    name: name ?? (source.kind === 'pool' ? '' : diskName(source)),
    source,
    readOnly: settings.readOnly ?? EXPORT_DEFAULTS.readOnly,
    cacheMode: settings.cacheMode ?? EXPORT_DEFAULTS.cacheMode,
    direct: settings.direct ?? EXPORT_DEFAULTS.direct,
    detectsZeroes: settings.detectZeroes ?? EXPORT_DEFAULTS.detectsZeroes,
    hasOverlay: settings.snapshot ?? EXPORT_DEFAULTS.hasOverlay,
    ifLocked: settings.takeover ? 'takeover' : settings.standby ? 'standby' : EXPORT_DEFAULTS.ifLocked,
    allow: settings.allow,
    singleWriter: settings.singleWriter ?? EXPORT_DEFAULTS.singleWriter,
    limits: { operationsPerSecond: settings.maxIops || undefined, bytesPerSecond: settings.maxBandwidth || undefined },
  };
}

/** Throws for a setting such as `size` if none of the exports that it is meant for would heed it. */
function checkRebuildSettings(settings: Settings, exports: ExportConfig[]): void {
  const key = Object.keys(settings).find((each) => each in REBUILDING);
  if (key === undefined || exports.some(({ source }) => rebuiltSpecOf(source) !== undefined)) return;
  throw invalid(`${kebabCase(key)} applies only to rados: and objects: sources`, 'Leave it out');
}

async function declaredExportOf(declared: DeclaredExport, settings: Invocation['flags']): Promise<ExportConfig> {
  const { name, section, source, place } = declared;
  try {
    const config = await exportOf(name, source, settings);
    if (section === 'exports' && config.source.kind === 'pool')
      throw invalid(`${source} is a pool`, 'Move it to "pools", or name one of its volumes');
    if (section === 'pools' && config.source.kind !== 'pool')
      throw invalid(`${source} is not a pool`, 'End it with a slash, or move it to "exports"');
    checkRebuildSettings(declared.settings, [config]);
    checkKeyIsUsed(declared.settings, [config.source]);
    return config;
  } catch (error) {
    throw new BlockgateError(errnoOf(error), `${place}: ${messageOf(error)}`);
  }
}

/** It only warns, since the export may be replaced on the command line. Opening it would fail next. */
function warnOfMissingPrefix({ written, place }: DeclaredExport): Promise<void> {
  return checkNotMissingPrefix(written.text, written.directory).catch((error) =>
    log.warn(`${place}: ${messageOf(error)}`),
  );
}

/** A source on the command line replaces the document's export of the same name. */
async function exportsOf({ sources, flags }: Invocation, document: ConfigDocument): Promise<ExportConfig[]> {
  // A file that was caught empty while being rewritten must not drain every client.
  if (sources.length === 0 && document.exports === undefined)
    throw invalid('there is nothing to serve', 'Name a source, or a --config file that has "exports" or "pools"');
  const exports: ExportConfig[] = [];
  for (const { name, source } of sources.map(splitNamedSource)) {
    exports.push(await exportOf(name, source, { ...document.settings, ...flags }));
  }
  const given = [...exports];
  await Promise.all((document.exports ?? []).map(warnOfMissingPrefix));
  for (const declared of document.exports ?? []) {
    const isReplacement = ({ name, source }: ExportConfig) =>
      name === declared.name && (source.kind === 'pool') === (declared.section === 'pools');
    if (given.some(isReplacement)) continue;
    exports.push(await declaredExportOf(declared, { ...document.settings, ...declared.settings, ...flags }));
  }
  checkRebuildSettings({ ...document.settings, ...flags }, exports);
  checkKeyIsUsed(
    flags,
    exports.map(({ source }) => source),
  );
  return exports;
}

async function tlsOf({
  tls,
  tlsCertificates,
  tlsVerifyPeer = false,
  tlsPsk,
}: Settings): Promise<TlsConfig | undefined> {
  if (tls === 'off') return undefined;
  if (tlsVerifyPeer && tlsCertificates === undefined)
    throw invalid('tls-verify-peer needs certificates', 'Name their folder with --tls-certificates');
  if (tlsCertificates === undefined && tlsPsk === undefined) {
    if (tls === undefined) return undefined;
    throw invalid(`tls is "${tls}", but there are no credentials`, 'Add --tls-certificates or --tls-psk');
  }
  return {
    isRequired: tls !== 'on',
    certificateDirectory: tlsCertificates,
    verifiesClients: tlsVerifyPeer,
    keys: tlsPsk === undefined ? undefined : await readKeyFile(tlsPsk),
  };
}

/** Inherited sockets take the place of the document's, which most likely names the same addresses. */
function listenersOf({ flags, inherited = [] }: Invocation, settings: Settings): ListenAddress[] {
  const { listen = [], socket = [] } = inherited.length > 0 ? flags : settings;
  const listeners = [...inherited, ...listen, ...socket.map((path) => ({ path }))];
  return listeners.length > 0 ? listeners : [{ host: '127.0.0.1', port: DEFAULT_PORT }];
}

export async function buildServiceConfig(invocation: Invocation, document: ConfigDocument): Promise<ServiceConfig> {
  const settings = { ...document.settings, ...invocation.flags };
  const { http, mount, handshakeTimeout, idleTimeout } = settings;
  const config: ServiceConfig = {
    gateway: {
      listeners: listenersOf(invocation, settings),
      exports: await exportsOf(invocation, document),
      tls: await tlsOf(settings),
      insecure: settings.insecure ?? GATEWAY_DEFAULTS.insecure,
      cacheSizeBytes: settings.cacheSize ?? GATEWAY_DEFAULTS.cacheSizeBytes,
      workers: settings.workers ?? GATEWAY_DEFAULTS.workers,
      spareWorkers: settings.workers === undefined ? GATEWAY_DEFAULTS.spareWorkers : 0,
      maxConnections: settings.maxConnections ?? GATEWAY_DEFAULTS.maxConnections,
      handshakeTimeoutMs: handshakeTimeout ? handshakeTimeout * 1000 : GATEWAY_DEFAULTS.handshakeTimeoutMs,
      deadPeerS: settings.deadPeerTimeout ?? GATEWAY_DEFAULTS.deadPeerS,
      idleCloseMs: idleTimeout ? idleTimeout * 1000 : GATEWAY_DEFAULTS.idleCloseMs,
    },
    http: http && { address: http, allow: settings.httpAllow },
    mount:
      mount === undefined
        ? undefined
        : { directory: mount, engine: settings.fuseEngine ?? 'native', allowOther: settings.allowOther ?? false },
    logLevel: settings.logLevel,
  };
  if (config.http !== undefined) await checkHttpExposure(config.gateway, config.http);
  return config;
}

/** Reads the file, if there is one, and the keys anew. */
export async function loadServiceConfig(invocation: Invocation, file: string | undefined): Promise<ServiceConfig> {
  if (file === undefined) return buildServiceConfig(invocation, { settings: {}, exports: undefined });
  const { readConfigFile } = await import('./config-file.js');
  return buildServiceConfig(invocation, await readConfigFile(file));
}
