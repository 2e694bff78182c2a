import { log } from '../../gateway/log.js';
import { BlockgateError, messageOf } from '../../native/errors.js';
import type { Device } from './device.js';
import type { Link, Route } from './link.js';
import type { DeviceRecord } from './run-folder.js';

export const describeFailure = ({ label }: Route, error: unknown) =>
  `${label}: ${error instanceof BlockgateError ? error.reason : messageOf(error)}`;

/** Tells the log, and `blockgate status`, how a device is doing. Each thing is said once. */
export class Bulletin {
  #record: DeviceRecord;
  #sinceMs = performance.now();
  readonly #problems = new Map<Route, string>();

  constructor(
    private readonly device: Device,
    routes: Route[],
  ) {
    const { reconnections = -1, socketName } = device.record ?? {};
    this.#record = {
      version: 1,
      pid: process.pid,
      targets: routes.map(({ label }) => label),
      state: 'reconnecting',
      since: new Date().toISOString(),
      problems: [],
      reconnections,
      socketName,
    };
  }

  get problems(): string[] {
    return [...this.#problems.values()];
  }

  #publish(change: Partial<DeviceRecord>): void {
    if (change.state !== undefined) this.#sinceMs = performance.now();
    const since = change.state === undefined ? this.#record.since : new Date().toISOString();
    this.#record = { ...this.#record, ...change, since, problems: this.problems };
    try {
      this.device.host.folder.write(this.device.terms.token, this.#record);
    } catch (error) {
      log.warn(`\`blockgate status\` is out of date: ${messageOf(error)}`);
    }
  }

  connected({ route, needsProcess, socketName }: Link): void {
    const reconnections = this.#record.reconnections + 1;
    const waitedMs = reconnections > 0 ? Math.round(performance.now() - this.#sinceMs) : undefined;
    this.#problems.clear();
    this.#publish({ state: 'connected', server: route.label, needsProcess, socketName, reconnections });
    log.info(`${this.device.path} is connected to ${route.label}`, { waitedMs });
  }

  /** `doubt` completes the sentence "the server ...". Without one, all is well. */
  standing(doubt: string | undefined): void {
    const state = doubt === undefined ? 'connected' : 'stalled';
    if (state === this.#record.state) return;
    this.#problems.clear();
    this.#publish({ state });
    log.warn(`the server of ${this.device.path}, ${this.#record.server}, ${doubt ?? 'answers again'}`);
  }

  reconnecting(): void {
    const { server } = this.#record;
    if (server !== undefined) log.warn(`${this.device.path} has lost its connection to ${server}`);
    this.#publish({ state: 'reconnecting', server: undefined });
  }

  failed(route: Route, error: unknown): void {
    const problem = describeFailure(route, error);
    if (this.#problems.get(route) === problem) return;
    this.#problems.set(route, problem);
    this.#publish({});
    log.warn(`${this.device.path} cannot use ${problem}`);
  }
}
