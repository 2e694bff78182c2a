/** Gateways that share one image, through pauses, clock jumps, kills, replays, restarts and takeovers, in simulated time. */
import assert from 'node:assert/strict';
import { Budget, createSharedBudget } from '#dist/cache/budget.js';
import { CacheStore } from '#dist/cache/store.js';
import { Random } from '../../support/random.js';
import { PAGE, PAGE_COUNT, SimulatedCluster } from './cluster.js';
import { SimulatedGateway } from './gateway.js';
import { Handovers } from './handovers.js';
import { SimulatedJournals } from './journals.js';
import { Timeline } from './timeline.js';

const HOUR_MS = 3_600_000;

class World {
  timeline = new Timeline();
  totals = { operations: 0, flushes: 0, incidents: 0 };

  constructor(seed, cacheMode) {
    const random = new Random(seed);
    Object.assign(this, { random, cacheMode, cluster: new SimulatedCluster(this.timeline, random) });
    this.handovers = new Handovers(cacheMode);
    this.requestGapMs = random.pick([40, 200]);
    this.hosts = Array.from({ length: 2 + random.below(2) }, () => {
      const budget = new Budget(createSharedBudget(200 * PAGE, 1), 0);
      const host = { store: new CacheStore(budget, this.timeline, 2 * PAGE), journals: new SimulatedJournals(random) };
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
    this.handovers.mustBeLossless = false;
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
    this.handovers.mustBeLossless = true;
    host.gateway.stop();
    await this.#wait(500, 6000);
    host.gateway = new SimulatedGateway(this, host);
    await this.#wait(3000);
    assert.ok(this.cluster.holder?.host === host, 'a gateway that restarts gets its image back');
  }

  /** Starts the next gateway of the host once `meanwhile` is done. */
  async #killOn(host, meanwhile = () => {}) {
    Object.assign(host.gateway.process, { isDead: true, silentSinceMs: this.timeline.nowMs });
    await meanwhile();
    host.gateway = new SimulatedGateway(this, host);
  }

  /** Perhaps at the first write after a rest, and perhaps for so long that another host takes over. */
  async kill() {
    const { active, random } = this;
    const { tenure } = active.gateway;
    const moment = random.pick(['any', 'any', 'after a rest', 'at the first write', 'at the first write']);
    const awayMs = random.fraction() * random.pick([2000, 2000, 60_000]);
    if (moment !== 'any') {
      tenure.isQuiet = true;
      await this.#wait(4000);
    }
    if (moment === 'at the first write') {
      tenure.request('read');
      await this.#wait(20);
      tenure.request('write');
      await this.#wait(0, random.pick([0.2, 0.2, 20]));
    }
    this.handovers.mustBeLossless = moment === 'after a rest' || awayMs < 20_000;
    await this.#killOn(active, () => this.#wait(awayMs));
  }

  /** The second kill meets the replay, or else any moment of the start. */
  async killTwice() {
    const { active } = this;
    const meetsReplay = this.random.chance(0.6);
    this.handovers.mustBeLossless = meetsReplay;
    await this.#killOn(active);
    if (meetsReplay) await this.#waitFor(() => ['replaying', 'serving'].includes(active.gateway.tenure?.stage));
    await this.#wait(0, meetsReplay ? 15 : 80);
    await this.#killOn(active);
  }

  /** The journal is of no use, and the heir is killed or stopped before any client has flushed. */
  async loseJournal() {
    const { active, random } = this;
    await this.#killOn(active, () => active.journals[random.pick(['reboot', 'damage'])]());
    await this.#waitFor(() => active.gateway.tenure?.stage === 'serving');
    if (random.chance(0.5)) return this.#killOn(active);
    active.gateway.stop();
    await this.#wait(1000);
    active.gateway = new SimulatedGateway(this, active);
  }

  async killAndAdmitStranger() {
    const { active, cluster, random } = this;
    const admit = (dies) => {
      const page = random.below(PAGE_COUNT);
      cluster.admitStranger(page, ++this.totals.operations, { dies });
      this.handovers.noteStranger(cluster.bytes, page);
    };
    if (random.chance(0.5)) cluster.onBreak = () => admit(false);
    await this.#killOn(active, () => cluster.onBreak ?? admit(random.chance(0.8)));
    active.gateway.takeOver();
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

const RARE_KILLS = { killTwice: 0.3, loseJournal: 0.3, killAndAdmitStranger: 0.3 };
const INCIDENTS = {
  all: { pause: 6, takeover: 2, restart: 2, kill: 1, clockJump: 1, slowCluster: 0.5, ...RARE_KILLS },
  kills: { kill: 3, killTwice: 2, loseJournal: 2, killAndAdmitStranger: 2 },
};

export async function simulateFailover(seed, { cacheMode, incidents = 12, focus = 'all' }) {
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
      await world[world.random.weighted(INCIDENTS[focus])]();
      await world.settle();
    }
  } catch (error) {
    noteFailure(error);
  } finally {
    process.off('unhandledRejection', noteFailure);
    for (const { journals } of world.hosts) journals.free();
  }
  if (failure === undefined)
    return { ...world.totals, ...world.handovers.totals, tenures: world.cluster.tenures.length };
  const call = `simulateFailover(${seed}, ${JSON.stringify({ cacheMode, incidents, focus })})`;
  throw new Error(`${call} fails at ${Math.round(world.timeline.nowMs)} ms: ${failure.message}`, { cause: failure });
}
