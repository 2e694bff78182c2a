import type { Finding } from '../pools/health.js';
import type { Gateway } from '../serve/gateway.js';
import {
  displacementFinding,
  expiryFindings,
  gatewayFindings,
  leftoverFindings,
  logFindings,
  type Verdict,
  verdictOf,
} from './health.js';
import { PoolProbes } from './pool-probes.js';
import { type GatewayReport, reportOn } from './report.js';
import { UsageLedger } from './usage-ledger.js';

/** No longer than the shortest time for which an idle volume stays open. */
const SAMPLE_MS = 1000;

export interface GatewayStatus extends GatewayReport {
  health: Verdict;
}

/** Watches one gateway from the main thread. */
export class Monitor {
  /** What is wrong around the gateway, such as a reload that failed, by topic. */
  readonly notices = new Map<string, Finding>();
  readonly #ledger: UsageLedger;
  readonly #probes = new PoolProbes();
  readonly #timer: NodeJS.Timeout;

  constructor(readonly gateway: Gateway) {
    this.#ledger = new UsageLedger(gateway.volumes);
    this.#timer = setInterval(() => this.#ledger.sample(), SAMPLE_MS).unref();
  }

  /** Resolves within seconds, even if the storage hangs. */
  async status(): Promise<GatewayStatus> {
    const { config, volumes } = this.gateway;
    const [storage] = await Promise.all([this.#probes.findings(config.exports), volumes.checkNames()]);
    const report = reportOn(this.gateway, this.#ledger);
    const expiry = expiryFindings(this.gateway.credentials?.ownCertificate);
    return {
      ...report,
      health: verdictOf([
        ...gatewayFindings(report),
        ...leftoverFindings(this.gateway.watch.stalls, report),
        ...volumes.displaced.map(displacementFinding),
        ...storage,
        ...expiry,
        ...logFindings(),
        ...this.notices.values(),
      ]),
    };
  }

  stop(): void {
    clearInterval(this.#timer);
  }
}
