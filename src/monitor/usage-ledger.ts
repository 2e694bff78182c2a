import { addTo, CacheCounter } from '../../cache/contracts.js';
import { ExportStats } from '../../gateway/export-stats.js';
import type { OpenVolume } from '../serve/open-volume.js';

/** How long the totals of a volume that has closed are kept, so that every scraper sees their last values. */
const RETENTION_MS = 15 * 60_000;

export interface Traffic {
  reads: number;
  writes: number;
  readBytes: number;
  writtenBytes: number;
}

const NO_TRAFFIC: Traffic = { reads: 0, writes: 0, readBytes: 0, writtenBytes: 0 };

/** What has happened under one export name, however often its volume was closed and opened meanwhile. */
export class Account {
  readonly stats = new ExportStats();
  readonly cacheCounters = new Float64Array(CacheCounter.MISSES + 1);
  /** The latest that served it. It may have closed since. */
  volume: OpenVolume | undefined;
  perSecond = NO_TRAFFIC;
  lastUsedAtMs = performance.now();
  lastErrorAtMs = -Infinity;
  #hasNews = false;
  #sampled = NO_TRAFFIC;
  #errors = 0;

  /** Adds what the counters of a volume have gained over `seen`, and brings that up to date. */
  add(volume: OpenVolume, stats: ExportStats, seen: Account): void {
    addGains(this.cacheCounters, volume.cacheCounters, seen.cacheCounters);
    if (addGains(this.stats.counters, stats.counters, seen.stats.counters)) {
      const errors = Object.values(this.stats.snapshot()).reduce((sum, operation) => sum + operation.errors, 0);
      if (errors > this.#errors) this.lastErrorAtMs = performance.now();
      this.#errors = errors;
      this.#hasNews = true;
    }
    this.volume = volume;
    this.lastUsedAtMs = performance.now();
  }

  measureRates(elapsedS: number): void {
    this.perSecond = NO_TRAFFIC;
    if (!this.#hasNews) return;
    const { read, write } = this.stats.snapshot();
    const traffic = { reads: read.requests, writes: write.requests, readBytes: read.bytes, writtenBytes: write.bytes };
    const rate = (field: keyof Traffic) => Math.ceil((traffic[field] - this.#sampled[field]) / elapsedS);
    this.perSecond = {
      reads: rate('reads'),
      writes: rate('writes'),
      readBytes: rate('readBytes'),
      writtenBytes: rate('writtenBytes'),
    };
    this.#sampled = traffic;
    this.#hasNews = false;
  }
}

function addGains(totals: Float64Array, counters: Float64Array, seen: Float64Array): boolean {
  let hasGained = false;
  for (let index = 0; index < totals.length; index++) {
    const gain = (counters[index] as number) - (seen[index] as number);
    addTo(totals, index, gain);
    addTo(seen, index, gain);
    hasGained ||= gain !== 0;
  }
  return hasGained;
}

/** Gathers the counters that workers keep in shared memory. The data path does nothing for it but count. */
export class UsageLedger {
  readonly accounts = new Map<string, Account>();
  /** For each volume and export name, what was gathered already. */
  readonly #seen = new Map<OpenVolume, Map<string, Account>>();
  #sampledAtMs = performance.now();

  constructor(private readonly volumes: { readonly open: OpenVolume[] }) {}

  /** Brings the totals up to date. */
  collect(): void {
    for (const volume of this.volumes.open) if (!this.#seen.has(volume)) this.#seen.set(volume, new Map());
    for (const [volume, seen] of this.#seen) {
      for (const [name, stats] of volume.stats)
        accountIn(this.accounts, name).add(volume, stats, accountIn(seen, name));
      if (volume.isClosing && volume.users === 0) this.#seen.delete(volume);
    }
  }

  /** Call it regularly: it measures rates, and a volume that opens and closes between two calls may be missed. */
  sample(): void {
    this.collect();
    const nowMs = performance.now();
    for (const [name, account] of this.accounts) {
      account.measureRates((nowMs - this.#sampledAtMs) / 1000);
      if (nowMs - account.lastUsedAtMs > RETENTION_MS) this.accounts.delete(name);
    }
    this.#sampledAtMs = nowMs;
  }
}

function accountIn(accounts: Map<string, Account>, name: string): Account {
  const account = accounts.get(name) ?? new Account();
  accounts.set(name, account);
  return account;
}
