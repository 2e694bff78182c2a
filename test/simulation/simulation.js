/** Seeded clients against the real protocol and cache code, over a simulated network, clock and disk. */
import assert from 'node:assert/strict';
import { Budget, createSharedBudget } from '#dist/cache/budget.js';
import { CacheStore } from '#dist/cache/store.js';
import { DeviceWrapper } from '#dist/gateway/devices/base.js';
import { CachedDevice } from '#dist/gateway/devices/cached-device.js';
import { OrderedWrites } from '#dist/gateway/devices/ordered-writes.js';
import { ExportStats } from '#dist/gateway/export-stats.js';
import { IN_FLIGHT_LIMITS } from '#dist/gateway/nbd/allowance.js';
import { Connection } from '#dist/gateway/nbd/connection.js';
import { Random } from '../support/random.js';
import { KIB, seededBytes } from '../support/scratch.js';
import { SimulatedClient } from './client.js';
import { SimulatedDisk } from './disk.js';
import { History } from './history.js';
import { bytesAt } from './memory.js';
import { SimulatedLoop } from './network.js';

const PAGE = 4 * KIB;

/** Applies every change, as it arrives, to a plain byte array. */
class PlainModel extends DeviceWrapper {
  constructor(inner, initialBytes) {
    super(inner);
    this.bytes = Buffer.from(initialBytes);
  }

  write(offset, length, address, done) {
    bytesAt(address, length).copy(this.bytes, offset);
    super.write(offset, length, address, done);
  }

  zero(offset, length, flags, done) {
    this.bytes.fill(0, offset, offset + length);
    super.zero(offset, length, flags, done);
  }

  trim(offset, length, done) {
    this.bytes.fill(0, offset, offset + length);
    super.trim(offset, length, done);
  }
}

function chooseCuts(random) {
  const sizeBytes = random.pick([6, 16, 40]) * PAGE + random.pick([0, 0, 777]);
  const cuts = new Set([sizeBytes]);
  const oddCutChance = random.pick([0, 0.3, 0.6]);
  for (let page = 0; page < sizeBytes; page += PAGE) {
    cuts.add(page);
    while (random.chance(oddCutChance)) cuts.add(Math.min(page + random.below(PAGE), sizeBytes));
  }
  return [...cuts].sort((a, b) => a - b);
}

class World {
  clients = [];
  totals = { operations: 0, powerCuts: 0, hangUps: 0, replacements: 0, halfReadRequests: 0 };
  /** The socket and session of each connection that has not ended. */
  #served = new Map();
  #handover;

  constructor(seed, { cacheMode, hasFaults }) {
    const random = new Random(seed);
    const cuts = chooseCuts(random);
    const initialBytes = seededBytes(seed, cuts.at(-1));
    const weight = (most) => random.pick([0, most / 4, most]);
    Object.assign(this, { random, cuts, hasFaults, cacheMode });
    this.mix = {
      read: 30,
      stream: weight(30),
      write: 30,
      zero: weight(8),
      trim: weight(4),
      flush: 0.5 + weight(6),
      cache: weight(2),
      status: weight(12),
    };
    this.pace = {
      send: 8,
      turn: 6,
      disk: random.pick([8, 20, 60]),
      take: random.pick([1, 8]),
      tick: 1,
      crash: 0.04,
      replace: weight(0.4),
      hangUp: hasFaults ? weight(0.2) : 0,
    };
    this.history = new History(cuts, initialBytes);
    this.loop = new SimulatedLoop(random);
    this.disk = new SimulatedDisk(random, initialBytes, cuts);
    this.disk.failureRate = hasFaults ? random.pick([0, 0.002, 0.05]) : 0;
    this.budget = new Budget(createSharedBudget(random.pick([0, 5, 20, 200]) * PAGE, 1), 0);
    this.store = new CacheStore(this.budget, this.loop, random.pick([2, 4, 16]) * PAGE);
    if (cacheMode !== 'off')
      this.cached = new CachedDevice(this.disk, this.store, { writeBack: cacheMode === 'writeback' });
    this.model = new PlainModel(new OrderedWrites(this.cached ?? this.disk, PAGE), initialBytes);
    const tight = { requests: 4, guaranteedBytes: PAGE, crowdedBytes: 16 * PAGE, threadBytes: 48 * PAGE };
    this.limits = { ...IN_FLIGHT_LIMITS, ...random.pick([{}, tight]) };
    this.depth = random.pick([1, 4, 24]);
    for (let count = 1 + random.below(4); count > 0; count--) this.#connect();
  }

  #connect() {
    const { random, loop } = this;
    const replyFormat = random.pick(['simple', 'structured', 'extended']);
    const transport = loop.openSocket(random.pick([3000, 64 * KIB, 1024 * KIB]));
    const session = { replyFormat, readOnly: false, contexts: [{ id: 0 }] };
    // One that comes during a handover waits for its end.
    this.#serve({ transport, session }, this.#handover && { input: new Uint8Array(), output: new Uint8Array() });
    this.clients.push(new SimulatedClient(this, transport, replyFormat));
  }

  #serve(parts, stream) {
    const { loop, limits, model: device } = this;
    const onEnded = () => this.#served.delete(connection);
    const connection = new Connection({ ...parts, stream, device, stats: new ExportStats(), loop, limits, onEnded });
    this.#served.set(connection, parts);
    return connection;
  }

  get #openConnections() {
    return this.#served.size;
  }

  #beginHandover() {
    const handover = { streams: undefined };
    const pause = async (connection) => [connection, await connection.pause()];
    Promise.all([...this.#served.keys()].map(pause)).then((streams) => Object.assign(handover, { streams }));
    this.#handover = handover;
  }

  /** New connections go on from what the paused ones have saved; or the handover fails, maybe before they stand still. */
  #endHandover() {
    const { random } = this;
    const { streams } = this.#handover;
    if (streams === undefined && random.chance(0.9)) return;
    this.#handover = undefined;
    const isTaken = streams !== undefined && random.chance(0.8);
    for (const [connection, stream] of isTaken ? streams : []) {
      if (stream === undefined) continue;
      const parts = this.#served.get(connection);
      connection.abandon();
      this.loop.runDeferred();
      assert.ok(!this.#served.has(connection), 'a connection that has been passed on ends at once');
      this.#serve(parts, stream);
      if (stream.input.length > 0) this.totals.halfReadRequests++;
    }
    if (isTaken) this.totals.replacements++;
    this.#resume();
  }

  #resume() {
    for (const connection of this.#served.keys()) connection.resume();
    this.loop.turn();
  }

  #tick(elapsedMs) {
    this.loop.advance(elapsedMs);
    this.cached?.cache.tick();
    this.store.rebalance();
  }

  step() {
    const { random, clients, history, disk } = this;
    const client = random.pick(clients);
    const action = random.weighted(this.pace);
    if (action === 'send' && client.pending.size < this.depth) client.sendSomething();
    if (action === 'turn') this.loop.turn();
    if (action === 'disk') disk.step();
    if (action === 'take') client.takeReplies();
    if (action === 'tick') this.#tick(random.pick([1, 20, 100]));
    if (action === 'replace' && this.#handover === undefined) this.#beginHandover();
    else if (action === 'tick' && this.#handover !== undefined) this.#endHandover();
    if (action === 'crash') {
      this.totals.powerCuts++;
      history.checkAfterPowerCut(disk.afterPowerCut());
      if (this.cacheMode !== 'writeback') history.checkAfterKill(disk.live);
    }
    // Hang-ups pause while the disk is still busy with earlier ones, or nothing would ever be answered.
    const hangsUp = action === 'hangUp' && this.#openConnections === clients.length;
    if (hangsUp || client.socket.isClosedByServer) {
      assert.ok(hangsUp || this.limits.requests === 4, 'only a client that stalls under tight limits is cut off');
      this.totals.hangUps++;
      clients.splice(clients.indexOf(client), 1)[0].hangUp();
      this.#connect();
    }
  }

  /** Runs everything but new requests until `isDone`, which must come. */
  async settle(isDone) {
    for (let round = 0; !isDone() || this.disk.pending.length > 0; round++) {
      assert.ok(round < 20_000, 'every request is answered');
      this.loop.turn();
      for (let count = 0; count < 8; count++) this.disk.step();
      for (const client of this.clients) client.takeReplies();
      this.#tick(5);
      await promisesSettled();
    }
  }

  async ask(start) {
    const answers = [];
    start((answer) => answers.push(answer));
    await this.settle(() => answers.length > 0);
    return answers[0];
  }

  async finish() {
    const { clients, disk, history, cached } = this;
    disk.failureRate = 0;
    this.#resume();
    await this.settle(
      () => this.#openConnections === clients.length && clients.every(({ pending }) => pending.size === 0),
    );
    const [client] = clients;
    const flush = () => this.ask((answer) => client.flush(answer));
    assert.ok((await flush()) || (await flush()), 'a failure is reported once, and then flushing works again');
    const served = await this.ask((answer) => client.readAll(answer));
    history.checkAfterKill(served);
    history.checkAfterPowerCut(disk.afterPowerCut());
    assert.ok(served.equals(disk.live), 'the cache agrees with the disk');
    if (disk.failures === 0) assert.ok(served.equals(this.model.bytes), 'the export agrees with a plain byte array');

    for (const each of clients.splice(0)) each.hangUp();
    await this.settle(() => this.#openConnections === 0);
    assert.ok(this.budget.freeBytes >= 0, 'an idle cache is within its budget');
    await this.ask((answer) => (cached ?? disk).close().then(answer));
    this.store.rebalance();
    assert.deepEqual(
      [this.store.pool.usedPages, this.budget.freeBytes, this.budget.dirtyBytes],
      [0, this.budget.limitBytes, 0],
    );
  }
}

const promisesSettled = () =>
  new Promise((resolve) => process.nextTick(() => queueMicrotask(() => process.nextTick(resolve))));

export const CACHE_MODES = ['off', 'writethrough', 'writeback'];

/** Runs one episode, and resolves to its totals. The same seed and options replay it exactly. */
export async function simulate(seed, { cacheMode, hasFaults, operations = 2000 }) {
  try {
    const world = new World(seed, { cacheMode, hasFaults });
    for (let steps = 0; world.totals.operations < operations; steps++) {
      assert.ok(steps < operations * 5000, 'the clients make progress');
      world.step();
      if (steps % 64 === 0) await promisesSettled();
    }
    await world.finish();
    await new Promise(setImmediate);
    return world.totals;
  } catch (error) {
    throw new Error(
      `simulate(${seed}, ${JSON.stringify({ cacheMode, hasFaults, operations })}) failed: ${error.message}`,
      { cause: error },
    );
  }
}
