import assert from 'node:assert/strict';
import { CACHE_COUNTER_COUNT } from '#dist/cache/contracts.js';
import { LEASE_MS, pinLock } from '#dist/gateway/backends/rbd/exclusive-lock.js';
import { Heir } from '#dist/gateway/backends/rbd/heir.js';
import { MARK_TICK_MS, MarkedDevice } from '#dist/gateway/backends/rbd/marked-device.js';
import { RbdGate } from '#dist/gateway/backends/rbd/rbd-gate.js';
import { CachedDevice } from '#dist/gateway/devices/cached-device.js';
import { GatedDevice } from '#dist/gateway/devices/gated-device.js';
import { Lease } from '#dist/gateway/devices/lease.js';
import { LeasedDevice } from '#dist/gateway/devices/leased-device.js';
import { OrderedWrites } from '#dist/gateway/devices/ordered-writes.js';
import { Block } from '#dist/native/arena.js';
import { Succession } from '#dist/src/serve/succession.js';
import { PAGE, PAGE_COUNT } from './cluster.js';
import { stampOn } from './handovers.js';
import { SimulatedProcess } from './timeline.js';

const PLAN = { key: 'image', ifLocked: 'standby' };
const [RETRY_MS, TICK_MS] = [1000, 100];

const outcomeOf = (start) => new Promise((complete) => start({ complete }));
const errnoOf = (error) => error.errno ?? Promise.reject(error);

/** The time for which one gateway has the image: the real layers from ordered writes down to the lease, and a client. */
class Tenure {
  isOver = false;
  /** Then 'replaying', and then 'serving'. */
  stage = 'taking office';
  /** Its client sends nothing, so that the lease is left to run out. */
  isQuiet = false;
  /** By page: the stamps that a read may give, and those that Ceph may hold after a flush. */
  #stamps;
  #busyPages = new Set();
  #inFlight = new Set();

  constructor(world, { process, host }, ceph) {
    Object.assign(this, { world, process, host, ceph });
    this.ended = new Promise((resolve) => {
      this.onEnded = resolve;
    });
  }

  /** The steps of `openRbd` that follow the taking of the lock. */
  async open(heir) {
    const { world, process, host, ceph } = this;
    const confirm = async () => ((await ceph.isStillHeld()) ? undefined : 'fenced');
    const lease = new Lease({ termMs: LEASE_MS, confirm, clock: process });
    const leased = new LeasedDevice(ceph, lease);
    this.device = leased;
    await heir.takeOffice(lease);
    this.stage = 'replaying';
    const unsaved = { journal: ceph.client.padEnd(36), tenure: heir.tenure };
    const journal = world.cacheMode === 'writeback' ? host.journals.create(unsaved.journal, ceph) : undefined;
    const counters = new Float64Array(CACHE_COUNTER_COUNT);
    const options = { writeBack: journal !== undefined, journal, counters };
    const cached = world.cacheMode === 'off' ? undefined : new CachedDevice(leased, host.store, options);
    const parts = { lease, isPinned: true, header: { changeCount: 0 }, seenChanges: 0, cache: cached?.cache };
    const gate = new RbdGate({
      ...parts,
      onLost: () => this.stage === 'serving' && this.end(),
      release: async () => {},
    });
    this.device = new GatedDevice(cached ?? leased, gate);
    const keeper = await heir.settle(this.device, counters);
    const writeBack = journal && { journal, unsaved };
    const marked = new MarkedDevice(this.device, { keeper, counters, writeBack, yieldToNode() {} });
    this.device = new OrderedWrites(marked, PAGE);
    this.#stamps = world.handovers.begin(world.cluster, ceph.bytesAtStart);
    this.stage = 'serving';
    this.#every(
      () => MARK_TICK_MS,
      () => marked.tick(),
    );
    this.#every(
      () => TICK_MS,
      () => cached?.cache.tick(),
    );
    this.#every(
      () => world.random.below(world.requestGapMs),
      () => this.isQuiet || this.request(world.random.weighted({ read: 10, write: 6, zero: 1, flush: 1 })),
    );
  }

  #every(gapMs, act) {
    this.process.after(gapMs(), () => {
      if (this.isOver) return;
      act();
      this.#every(gapMs, act);
    });
  }

  request(kind) {
    const { random, totals } = this.world;
    const page = random.below(PAGE_COUNT);
    if (this.#busyPages.has(page)) return;
    this.#busyPages.add(page);
    totals.operations++;
    const request = this[kind](page).finally(() => {
      this.#busyPages.delete(page);
      this.#inFlight.delete(request);
    });
    this.#inFlight.add(request);
  }

  async read(page) {
    const { tenures } = this.world.cluster;
    const isOutdated = tenures.slice(tenures.indexOf(this.ceph) + 1).length > 0;
    const block = Block.take(PAGE);
    if ((await outcomeOf((done) => this.device.read(page * PAGE, PAGE, block.address, done))) === 0) {
      assert.ok(!isOutdated, 'nothing is served once a successor has the lock');
      assert.ok(this.#stamps[page].includes(stampOn(block.bytes, 0)), 'a read returns the latest answered write');
    }
    block.release();
  }

  async #change(page, stamp, start) {
    this.#stamps[page].push(stamp);
    if ((await outcomeOf(start)) === 0) this.#stamps[page] = [stamp];
  }

  async write(page) {
    const [block, stamp] = [Block.take(PAGE), this.world.totals.operations];
    block.bytes.writeUInt32LE(stamp);
    await this.#change(page, stamp, (done) => this.device.write(page * PAGE, PAGE, block.address, done));
    block.release();
  }

  zero(page) {
    return this.#change(page, 0, (done) => this.device.zero(page * PAGE, PAGE, 0, done));
  }

  /** It is judged by the one page that has no change in flight meanwhile. */
  async flush(page) {
    const errno = await outcomeOf((done) => this.device.flush(done));
    this.world.handovers.noteFlush(this.#stamps, errno);
    if (errno !== 0) return;
    const { tenures, bytes } = this.world.cluster;
    const handedOn = tenures[tenures.indexOf(this.ceph) + 1]?.bytesAtStart ?? bytes;
    assert.ok(this.#stamps[page].includes(stampOn(handedOn, page)), 'a flushed write reaches the successor');
    this.world.totals.flushes++;
  }

  async end() {
    if (this.isOver) return;
    this.isOver = true;
    await Promise.all(this.#inFlight);
    await this.device.close().catch(() => {});
    this.onEnded();
  }
}

/** `serve --standby` of one image, with the real rules for locking and succession. */
export class SimulatedGateway {
  tenure;
  #isStopping = false;

  constructor(world, host) {
    Object.assign(this, { world, host, process: new SimulatedProcess(world.timeline) });
    this.succession = new Succession(this.process);
    void this.#run();
  }

  async #run() {
    const { world, process, succession } = this;
    for (; !this.#isStopping; await process.sleep(RETRY_MS)) {
      const ceph = world.cluster.connect(process, this.host);
      const [heir, { breakLock }] = [new Heir(ceph), ceph];
      ceph.breakLock = (owner) => heir.aroundBreak(() => breakLock(owner));
      const errno = await pinLock(ceph, succession.fencingFor(PLAN)).then(() => 0, errnoOf);
      if (errno === 0) {
        succession.noteOpen(PLAN);
        this.tenure = new Tenure(world, this, ceph);
        if (await this.tenure.open(heir).catch(errnoOf)) void this.tenure.end();
        await this.tenure.ended;
      } else {
        succession.noteFailure(PLAN, errno);
        await ceph.close();
      }
    }
  }

  takeOver() {
    this.succession.requestTakeover();
  }

  /** Ends in order, as on SIGTERM. */
  stop() {
    this.#isStopping = true;
    void this.tenure.end();
  }
}
