/** What a benchmark runs against: somebody's NBD server, or a gateway of its own in front of a source. */
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { CacheCounter } from '../../cache/contracts.js';
import type { Cleanup } from '../../gateway/cleanup.js';
import { stopPromptly } from '../copy/stop-promptly.js';
import { onPath } from '../host/paths.js';
import { fetchLocalStatuses } from '../monitor/fetch-status.js';
import type { ExportConfig } from '../serve/gateway-config.js';
import { formatAddress } from '../serve/listen.js';
import { startPrivateGateway } from '../serve/private-gateway.js';
import { type NbdTarget, parseNbdUri } from '../sources/remote/nbd-uri.js';
import { formatSource } from '../sources/source.js';

export interface BenchTarget {
  /** What messages call it. */
  label: string;
  nbd: NbdTarget;
  /** What a gateway of its own has yet to write back from its cache. */
  unwrittenBytes?(): number;
  /** Running totals, if the server is a Blockgate that can be asked. */
  cacheLookups(): Promise<{ hits: number; misses: number } | undefined>;
}

export function targetAt(uri: string): BenchTarget {
  const nbd = parseNbdUri(uri);
  const { address, exportName } = nbd;
  const listener =
    'path' in address ? resolve(address.path) : formatAddress(address).replace(/^localhost:/, '127.0.0.1:');
  const cacheLookups = async () => {
    const { exports = [] } =
      (await fetchLocalStatuses(() => {})).find(({ listeners }) => listeners.includes(listener)) ?? {};
    return exports.find(({ name }) => name === exportName || (exportName === '' && exports.length === 1))?.cache;
  };
  return { label: `the server at ${formatAddress(address)}`, nbd, cacheLookups };
}

export async function serveTarget(
  served: Pick<ExportConfig, 'source' | 'readOnly' | 'cacheMode' | 'direct'>,
  cacheSizeBytes: number,
  cleanup: Cleanup,
): Promise<BenchTarget> {
  const folder = await onPath(tmpdir(), `create a folder in ${tmpdir()}`, () =>
    mkdtemp(join(tmpdir(), 'blockgate-bench-')),
  );
  cleanup.add(() => onPath(folder, `remove ${folder}`, () => rm(folder, { recursive: true, force: true })));
  const { gateway, nbd } = await startPrivateGateway(served, cacheSizeBytes, join(folder, 'nbd.sock'));
  const label = formatSource(served.source);
  cleanup.add(() => stopPromptly(label, gateway.stop()));
  const counter = (index: number) => gateway.volumes.open[0]?.cacheCounters[index] ?? 0;
  return {
    label,
    nbd,
    unwrittenBytes: () => counter(CacheCounter.DIRTY_BYTES),
    cacheLookups: async () => ({ hits: counter(CacheCounter.HITS), misses: counter(CacheCounter.MISSES) }),
  };
}
