/** Gateways that share one image, through pauses, clock jumps, kills, restarts and takeovers, in simulated time. */
import assert from 'node:assert/strict';
import { Budget, createSharedBudget } from '#dist/cache/budget.js';
import { CacheStore } from '#dist/cache/store.js';
import { Random } from '../../support/random.js';
import { PAGE, SimulatedCluster } from './cluster.js';
import { SimulatedGateway } from './gateway.js';
import { Timeline } from './timeline.js';

const HOUR_MS = 3_600_000;

class World {
  timeline = new Timeline();
  totals = { operations: 0, flushes: 0, incidents: 0 };

  constructor(seed, cacheMode) {
    const random = new Random(seed);
    Object.assign(this, { random, cacheMode, cluster: new SimulatedCluster(this.timeline, random) });
    this.requestGapMs = random.pick([40, 200]);
    this.hosts = Array.from({ length: 2 + random.below(2) }, () => {
      const budget = new Budget(createSharedBudget(200 * PAGE, 1), 0);
      const host = { store: new CacheStore(budget, this.timeline, 2 * PAGE) };
      return Object.assign(host, { gateway: new SimulatedGateway(this, host) });
    });
  }

  get active() {
    return this.cluster.holder.host;
  }

  #standby() {
    return this.random.pick(this.hosts.filter((host) => host !== this.active));
  }

  #wait(leastMs, spreadMs = 0) {
    return this.timeline.runFor(leastMs + this.random.fraction() * spreadMs);
  }

  async #waitFor(isReached) {
    for (let step = 0; step < 3000 && !isReached(); step++) await this.#wait(1);
  }

  /** Waits for a gateway to flush, twice so that it is no leftover, and then until the standbys have seen it. */
  async settle() {
    for (const [goal, startMs] = [this.totals.flushes + 2, this.timeline.nowMs]; this.totals.flushes < goal; ) {
      assert.ok(this.timeline.nowMs - startMs < 600_000, 'a gateway writes again');
      await this.#wait(500);
    }
    await this.#wait(5000, 1000);
  }

  async takeover() {
    const [standby, before] = [this.#standby(), this.cluster.tenures.length];
    const { holder } = this.cluster;
    standby.gateway.takeOver();
    const bystander = this.hosts.find((host) => host !== standby && host !== holder.host);
    if (bystander !== undefined) {
      // Started afresh in the midst of it, it would take a lock that is free.
      await this.#waitFor(() => holder.blocklistedUntilMs > 0);
      await this.#wait(50, 500);
      bystander.gateway.process.isDead = true;
      bystander.gateway = new SimulatedGateway(this, bystander);
      // And the takeover is slow.
      standby.gateway.process.pause(false);
      await this.#wait(0, 1500);
      standby.gateway.process.wake(this.random);
    }
    await this.#wait(10_000);
    const successors = this.cluster.tenures.slice(before).map(({ host }) => host === standby);
    assert.deepEqual(successors, [true], 'the gateway that takes over is the only one to get the image');
  }

  async restart() {
    const host = this.active;
    host.gateway.stop();
    await this.#wait(500, 6000);
    host.gateway = new SimulatedGateway(this, host);
    await this.#wait(3000);
    assert.ok(this.cluster.holder?.host === host, 'a gateway that restarts gets its image back');
  }

  async kill() {
    const host = this.active;
    Object.assign(host.gateway.process, { isDead: true, silentSinceMs: this.timeline.nowMs });
    await this.#wait(0, this.random.pick([2000, 40_000]));
    host.gateway = new SimulatedGateway(this, host);
  }

  async #reachAwkwardMoment(holder) {
    const { tenure } = holder.host.gateway;
    const moment = this.random.pick(['any', 'a change is unsent', 'write-back waits for the lease']);
    if (moment === 'a change is unsent') await this.#waitFor(() => holder.unsentChanges > 0);
    if (moment !== 'write-back waits for the lease') return;
    tenure.isQuiet = true;
    await this.#wait(3000);
    tenure.request('write');
    await this.#wait(100);
    await this.#waitFor(() => holder.isConfirmationOnItsWay);
    tenure.isQuiet = false;
  }

  /** The holder sleeps, perhaps for hours, while another takes over or finds that it has lapsed. */
  async pause() {
    const { random, timeline } = this;
    const [sleeper, standby] = [this.cluster.holder, this.#standby()];
    const { process } = sleeper;
    await this.#reachAwkwardMoment(sleeper);
    process.pause(random.chance(0.5));
    process.silentSinceMs = timeline.nowMs;
    const isTakenOver = random.chance(0.7);
    if (isTakenOver) standby.gateway.takeOver();
    await this.#wait(isTakenOver ? 3000 : 0, random.pick([2000, isTakenOver ? 3000 : 45_000]));
    if (this.cluster.holder !== undefined && this.cluster.holder !== sleeper && random.chance(0.7)) {
      timeline.skip(2 * HOUR_MS);
      // Somebody tidies up the blocklist. Only the fence itself can stop what librados has taken already.
      if (sleeper.unsentChanges === 0) sleeper.blocklistedUntilMs = 0;
    }
    process.silentSinceMs = undefined;
    process.wake(random);
    await this.#wait(4000);
  }

  async clockJump() {
    const before = this.cluster.tenures.length;
    this.active.gateway.process.wallSkewMs += this.random.pick([-24, -0.3, 0.3, 24]) * HOUR_MS;
    await this.settle();
    assert.equal(this.cluster.tenures.length, before, 'setting the clock costs nobody the image');
  }

  async slowCluster() {
    this.cluster.latencyMs = this.random.pick([2500, 6000]);
    // What was under way does not count.
    await this.#wait(15_000);
    await this.settle();
    this.cluster.latencyMs = 5;
    await this.#wait(15_000);
  }
}

const INCIDENTS = { pause: 6, takeover: 2, restart: 2, kill: 1, clockJump: 1, slowCluster: 0.5 };

export async function simulateFailover(seed, { cacheMode, incidents = 12 }) {
  const world = new World(seed, cacheMode);
  // The gateways' own promises have nobody who awaits them.
  let failure;
  const noteFailure = (error) => {
    failure ??= error;
  };
  process.on('unhandledRejection', noteFailure);
  try {
    await world.settle();
    for (; world.totals.incidents < incidents && failure === undefined; world.totals.incidents++) {
      await world[world.random.weighted(INCIDENTS)]();
      await world.settle();
    }
  } catch (error) {
    noteFailure(error);
  } finally {
    process.off('unhandledRejection', noteFailure);
  }
  if (failure === undefined) return { ...world.totals, tenures: world.cluster.tenures.length };
  const call = `simulateFailover(${seed}, ${JSON.stringify({ cacheMode, incidents })})`;
  throw new Error(`${call} fails at ${Math.round(world.timeline.nowMs)} ms: ${failure.message}`, { cause: failure });
}
