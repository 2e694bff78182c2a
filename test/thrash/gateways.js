/** Starts and ends gateways. One that ends unasked, or whose worker crashes, fails the trial. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { beginReplacing, killUnlessCommitted, logged } from '../support/replace.js';
import { serveConfig, steerConfigured } from '../support/service.js';

const COMMON_SETTINGS = { 'cache-size': '4M', 'idle-timeout': 1 };
const REPORTED_GATEWAYS = 10;
const REPORTED_LOG_LINES = 60;

class Gateway {
  #isEnding = false;

  constructor(trial, label, running, settings) {
    Object.assign(this, { trial, label, running, settings, socket: running.socket, mountPoint: settings.mount });
    running.exited.then(
      (status) => this.#isEnding || trial.fail(new Error(`${label} ended by itself, with ${status}`)),
    );
  }

  signal(name) {
    this.trial.note(`${name} to ${this.label}`);
    this.running.child.kill(name);
  }

  async #end(signal) {
    this.#isEnding = true;
    this.signal(signal);
    const status = await this.trial.inTime(`${this.label} to exit`, this.running.exited);
    assert.doesNotMatch(this.running.log, /has crashed/, `a worker of ${this.label} has crashed`);
    return status;
  }

  /** Until the returned function is called, it may end for having been replaced. */
  allowEnd() {
    this.#isEnding = true;
    return () => {
      this.#isEnding = false;
    };
  }

  kill() {
    return this.#end('SIGKILL');
  }

  /** One that `wasFenced` may say by its status that it has lost writes. */
  async stop({ wasFenced = false } = {}) {
    const status = await this.#end('SIGTERM');
    assert.ok(status === 0 || (wasFenced && status === 1), `${this.label} exited with ${status}`);
    this.trial.count('orderly exits');
  }

  /** Resolves to whether the gateway has accepted these exports. */
  async tryReload(exports) {
    const outcome = await this.running.reload({ ...this.settings, exports });
    this.trial.note(`${this.label}, with ${Object.keys(exports).length} exports: ${outcome}`);
    return outcome === 'reloaded';
  }

  /** A reload may fail while the cluster is stalled, so it is tried until it holds. */
  async reload(exports) {
    await this.trial.until(`${this.label} to reload`, () => this.tryReload(exports), 1000);
  }
}

export class Gateways {
  logsAtFailure = '';
  #all = [];

  constructor(t, { trial, cluster }) {
    Object.assign(this, { t, trial, cluster });
    // Whatever waits for a gateway then gets its answer.
    trial.signal.addEventListener('abort', () => {
      this.logsAtFailure = this.#logs();
      for (const { running } of this.#all) running.child.kill('SIGKILL');
    });
  }

  /** Gateways that share a `stateFolder` are on one host. A start may fail during a stall, if it says why. */
  async start(name, { folder, stateFolder, settings: ownSettings, args }) {
    const { t, trial, cluster } = this;
    const settings = { ...COMMON_SETTINGS, ...ownSettings };
    const env = { ...cluster.env, BLOCKGATE_STATE_DIR: stateFolder };
    const starts = () =>
      serveConfig(t, folder, settings, { args, env }).catch((error) => {
        const refusal = /^blockgate: .*/m.exec(error.actual ?? '');
        if (refusal === null) throw error;
        trial.note(`a gateway of ${name} did not start: ${refusal[0]}`);
      });
    const running = await trial.until(`a gateway of ${name} to start`, starts, 1000);
    if (trial.signal.aborted) await running.kill('SIGKILL');
    trial.signal.throwIfAborted();
    return this.#add(running, settings, { name, folder, env });
  }

  #add(running, settings, place) {
    const gateway = new Gateway(this.trial, `gateway ${this.#all.length + 1} (${place.name})`, running, settings);
    this.#all.push(Object.assign(gateway, { place }));
    this.trial.note(`${gateway.label} is ready`);
    return gateway;
  }

  /**
   * Starts a successor for `old`, and kills it at `moment` if that is given and comes in time. Resolves to the gateway
   * that serves then, or to undefined if the successor has given up.
   */
  async replace(old, moment) {
    const { t, trial } = this;
    const { folder, env } = old.place;
    const forbidEnd = old.allowEnd();
    const args = ['--config', join(folder, 'blockgate.yaml')];
    const successor = await beginReplacing(t, old.running, args, { env });
    await moment?.();
    const isKilled = moment !== undefined && (await killUnlessCommitted(old.running, successor));
    await trial.inTime(
      `the successor of ${old.label}`,
      successor.waitForLog(/"msg":"ready"/).catch(() => {}),
    );
    if (logged(successor, /^ready$/).length === 0) {
      const refusal = isKilled ? 'it was killed' : /^blockgate: .*/m.exec(successor.log)?.[0];
      assert.ok(refusal, successor.log);
      trial.note(`${old.label} was not replaced: ${refusal}`);
      forbidEnd();
      return isKilled ? old : undefined;
    }
    const gateway = this.#add(steerConfigured(successor, folder), old.settings, old.place);
    assert.equal(await trial.inTime(`${old.label} to exit`, old.running.exited), 0);
    return gateway;
  }

  /** The ends of the logs of those that run, and of the last that have ended. */
  #logs() {
    const isRecent = ({ running }, index) =>
      index >= this.#all.length - REPORTED_GATEWAYS || (running.child.exitCode ?? running.child.signalCode) === null;
    const tailOf = ({ label, running }) =>
      `--- ${label}\n${running.log.split('\n').slice(-REPORTED_LOG_LINES).join('\n')}`;
    return this.#all.filter(isRecent).map(tailOf).join('');
  }
}
