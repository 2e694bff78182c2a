import { withDeadline } from '../../gateway/deadline.js';
import { openPool } from '../pools/drivers/open-pool.js';
import type { Finding } from '../pools/health.js';
import type { PoolRef } from '../pools/names.js';
import type { ExportConfig } from '../serve/gateway-config.js';
import { formatSource, poolBehind } from '../sources/source.js';

/** Whoever asks for the health waits at most this long. */
const PATIENCE_MS = 3000;
/** An answer is reused for this long, so that eager scrapers do not load the storage. */
const FRESH_MS = 2000;

/** Ceph waits for its monitors for ever by default, and every attempt during an outage would then cost a thread. */
function withCommandTimeout(pool: PoolRef): PoolRef {
  if (pool.backend !== 'rbd') return pool;
  return { ...pool, ceph: { ...pool.ceph, settings: { ...pool.ceph.settings, rados_mon_op_timeout: '10' } } };
}

/** Asks one pool for its health, never twice at once. */
class PoolProbe {
  #findings: Finding[] = [];
  #answeredAtMs = -Infinity;
  #asking: Promise<void> | undefined;
  #askedAtMs = 0;

  constructor(private readonly pool: PoolRef) {}

  async findings(): Promise<Finding[]> {
    if (performance.now() - this.#answeredAtMs < FRESH_MS) return this.#findings;
    this.#asking ??= this.#ask();
    const leftMs = Math.max(0, this.#askedAtMs + PATIENCE_MS - performance.now());
    try {
      await withDeadline(this.#asking, leftMs, () => new Error('no answer yet'));
      return this.#findings;
    } catch {
      // The last answer stands, or a pool that is in error would flap to a mere warning at every new attempt.
      const reason = `${formatSource({ kind: 'pool', pool: this.pool })} is slow to report its health`;
      return [...this.#findings, { status: 'warn', reason }];
    }
  }

  async #ask(): Promise<void> {
    this.#askedAtMs = performance.now();
    const { status, reasons } = await openPool(withCommandTimeout(this.pool)).health();
    this.#findings = status === 'ok' ? [] : reasons.map((reason) => ({ status, reason }));
    this.#answeredAtMs = performance.now();
    this.#asking = undefined;
  }
}

/** The health of the storage behind the exports. Nothing is asked of it unless somebody wants to know. */
export class PoolProbes {
  #probes = new Map<string, PoolProbe>();

  async findings(exports: ExportConfig[]): Promise<Finding[]> {
    const pools = exports.flatMap(({ source }) => poolBehind(source) ?? []);
    const keyed = pools.map((pool) => [JSON.stringify(pool), pool] as const);
    this.#probes = new Map(keyed.map(([key, pool]) => [key, this.#probes.get(key) ?? new PoolProbe(pool)]));
    return (await Promise.all([...this.#probes.values()].map((probe) => probe.findings()))).flat();
  }
}
