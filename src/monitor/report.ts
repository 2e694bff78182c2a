/** A gateway at one moment, as plain data: the body of /status, and what /metrics and /health are made from. */

import { CacheCounter } from '../../cache/contracts.js';
import type { ExportStats } from '../../gateway/export-stats.js';
import { logTrouble } from '../log/standard-error.js';
import { isPool, prefixOf, type VolumePlan } from '../serve/catalog.js';
import type { Gateway } from '../serve/gateway.js';
import { formatAddress } from '../serve/listen.js';
import type { Stall } from '../serve/volume-watch.js';
import { formatSource } from '../sources/source.js';
import { Account, type Traffic, type UsageLedger } from './usage-ledger.js';

/** An export counts as failing for this long after a request has failed. */
const FAILING_MS = 60_000;

export interface ExportReport {
  name: string;
  source: string;
  /** Only a pool's volume is ever `idle`: closed until a client wants it. */
  state: 'open' | 'opening' | 'idle' | 'standby' | 'failed' | 'closing';
  /** Why it stands by, or has failed. */
  reason: string | undefined;
  sizeBytes: number | undefined;
  readOnly: boolean;
  clients: number;
  hasRecentErrors: boolean;
  stall: Stall | undefined;
  operations: ReturnType<ExportStats['snapshot']>;
  perSecond: Traffic;
  /** Of its volume, which other exports may share. */
  cache: { hits: number; misses: number; heldBytes: number; dirtyBytes: number; lostBytes: number };
}

export interface ClientReport {
  address: string;
  identity: string | undefined;
  export: string;
  readOnly: boolean;
  tls: boolean;
  connectedAt: string;
}

export interface GatewayReport {
  pid: number;
  listeners: string[];
  /** Those still shaking hands included. */
  connections: number;
  maxConnections: number;
  cacheSizeBytes: number;
  isStopping: boolean;
  lostLogLines: number;
  pools: { name: string; source: string }[];
  exports: ExportReport[];
  clients: ClientReport[];
}

function reportClients({ clients }: Gateway): ClientReport[] {
  return [...clients].flatMap(({ assignment, label, peer, isEncrypted, connectedAt }) => {
    if (assignment === undefined) return [];
    const { served, readOnly } = assignment;
    const origin = { address: label, identity: peer.identities[0] };
    return { ...origin, export: served.name, readOnly, tls: isEncrypted, connectedAt: connectedAt.toISOString() };
  });
}

/** Every single-volume export, and whatever else that the configuration covers has been used lately. */
function plansByName({ catalog }: Gateway, ledger: UsageLedger): Map<string, { plan: VolumePlan; readOnly: boolean }> {
  const plans = new Map(catalog.fixed.map(({ name, plan, config }) => [name, { plan, readOnly: config.readOnly }]));
  const fixedKeys = new Set(catalog.fixed.map(({ plan }) => plan.key));
  for (const [name, { volume }] of ledger.accounts) {
    if (plans.has(name) || volume === undefined || !catalog.couldPlan(volume.plan)) continue;
    const pool = catalog.configs.find((config) => isPool(config) && name.startsWith(prefixOf(config)));
    // Without a pool, it is either a snapshot in the mounted tree or the former name of an export.
    if (pool || !fixedKeys.has(volume.plan.key))
      plans.set(name, { plan: volume.plan, readOnly: pool?.readOnly ?? true });
  }
  return plans;
}

function reportExports(gateway: Gateway, ledger: UsageLedger, clients: ClientReport[]): ExportReport[] {
  const openByKey = new Map(gateway.volumes.open.map((volume) => [volume.plan.key, volume]));
  const fixedNames = new Set(gateway.catalog.fixed.map(({ name }) => name));
  return [...plansByName(gateway, ledger)].map(([name, { plan, readOnly }]) => {
    const account = ledger.accounts.get(name) ?? new Account();
    const volume = openByKey.get(plan.key);
    const isFixed = fixedNames.has(name);
    const loss = isFixed ? undefined : account.volume?.lossReason;
    const reason = volume ? undefined : (gateway.volumes.failureOf(plan) ?? loss);
    const whenFailed = isFixed && gateway.volumes.isStandingBy(plan) ? 'standby' : 'failed';
    const whenClosed = gateway.isStopping ? 'closing' : isFixed ? 'opening' : 'idle';
    return {
      name,
      source: formatSource(plan.source),
      state: volume ? 'open' : reason !== undefined ? whenFailed : whenClosed,
      reason,
      sizeBytes: volume?.facts.sizeBytes,
      readOnly: readOnly || (volume ?? account.volume)?.facts.readOnly === true,
      clients: clients.filter((client) => client.export === name).length,
      hasRecentErrors: performance.now() - account.lastErrorAtMs < FAILING_MS,
      stall: gateway.watch.stalls.get(name),
      operations: account.stats.snapshot(),
      perSecond: account.perSecond,
      cache: {
        hits: account.cacheCounters[CacheCounter.HITS] ?? 0,
        misses: account.cacheCounters[CacheCounter.MISSES] ?? 0,
        heldBytes: volume?.cacheCounters[CacheCounter.HELD_BYTES] ?? 0,
        dirtyBytes: volume?.cacheCounters[CacheCounter.DIRTY_BYTES] ?? 0,
        lostBytes: volume?.cacheCounters[CacheCounter.UNREPORTED_LOST_BYTES] ?? 0,
      },
    };
  });
}

export function reportOn(gateway: Gateway, ledger: UsageLedger): GatewayReport {
  ledger.collect();
  const { exports, maxConnections, cacheSizeBytes } = gateway.config;
  const clients = reportClients(gateway);
  return {
    pid: process.pid,
    listeners: gateway.addresses.map(formatAddress),
    connections: gateway.clients.size,
    maxConnections,
    cacheSizeBytes,
    isStopping: gateway.isStopping,
    lostLogLines: logTrouble().lostLines,
    pools: exports.flatMap(({ name, source }) =>
      source.kind === 'pool' ? { name, source: formatSource(source) } : [],
    ),
    exports: reportExports(gateway, ledger, clients),
    clients,
  };
}
