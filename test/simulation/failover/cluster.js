import assert from 'node:assert/strict';
import { NO_MARK } from '#dist/gateway/backends/rbd/write-mark.js';
import { BaseDevice } from '#dist/gateway/devices/base.js';
import { bytesAt } from '../memory.js';

export const PAGE = 4096;
export const PAGE_COUNT = 6;
const ESHUTDOWN = 108;
const WATCH_TIMEOUT_MS = 30_000;

const memoryOf = (vector) =>
  Array.from({ length: vector.count }, (_, at) => bytesAt(vector.addressAt(at), vector.lengthAt(at)));

/** One image as Ceph keeps it. Like Ceph, it takes writes from any client that is not blocklisted, lock or no lock. */
export class SimulatedCluster {
  bytes = Buffer.alloc(PAGE_COUNT * PAGE);
  latencyMs = 5;
  holder;
  mark = NO_MARK;
  /** Called once, in the instant for which the lock is free after it is next broken. */
  onBreak;
  /** The clients that have had the lock, in order. */
  tenures = [];
  #lastId = 0;

  constructor(timeline, random) {
    Object.assign(this, { timeline, random });
  }

  connect(process, host) {
    return new SimulatedCephClient(this, process, host, ++this.#lastId);
  }

  /** A client that is no gateway breaks the lock, if need be, and writes. It gives the lock up, unless it `dies`. */
  admitStranger(page, stamp, { dies }) {
    const stranger = Object.assign(this.connect({}, {}), { isClosed: true, bytesAtStart: Buffer.from(this.bytes) });
    if (this.holder !== undefined) this.holder.blocklistedUntilMs = Infinity;
    this.tenures.push(stranger);
    this.bytes.writeUInt32LE(stamp, page * PAGE);
    this.holder = dies ? stranger : undefined;
  }
}

/** One client's view of the image: its data as a device, its lock as a `LockAccess`, and its mark as a `HeirAccess`. */
class SimulatedCephClient extends BaseDevice {
  sizeBytes = PAGE_COUNT * PAGE;
  readOnly = false;
  label = 'the image';
  blocklistedUntilMs = 0;
  /** Changes that it has taken, and that have not reached Ceph. */
  unsentChanges = 0;
  isConfirmationOnItsWay = false;
  isClosed = false;

  constructor(cluster, process, host, id) {
    super();
    Object.assign(this, { cluster, process, host, sleep: process.sleep });
    Object.assign(this, { client: `client.${id}`, cookie: 'auto', address: `address ${id}` });
  }

  get nowMs() {
    return this.process.nowMs;
  }

  get #isBlocklisted() {
    return this.cluster.timeline.nowMs < this.blocklistedUntilMs;
  }

  /** A request leaves, and its answer is heard, only while the process runs. */
  #send(carryOut, hear) {
    const { random, latencyMs } = this.cluster;
    this.process.after((random.fraction() * latencyMs) / 2, () => {
      const answer = carryOut();
      this.process.after((random.fraction() + 1) * (this.cluster.latencyMs / 2), () => hear(answer));
    });
  }

  #ask(carryOut) {
    return new Promise((resolve, reject) => {
      const fail = () => reject(Object.assign(new Error('blocklisted'), { errno: ESHUTDOWN }));
      this.#send(
        () => !this.#isBlocklisted && { value: carryOut() },
        (answer) => (answer ? resolve(answer.value) : fail()),
      );
    });
  }

  #transfer(done, carryOut) {
    this.#ask(carryOut).then(
      () => done.complete(0),
      () => done.complete(ESHUTDOWN),
    );
  }

  #change(offset, bytes, done) {
    this.#alter(() => bytes.copy(this.cluster.bytes, offset), done);
  }

  #alter(carryOut, done) {
    this.unsentChanges++;
    const land = () => {
      this.unsentChanges--;
      if (this.#isBlocklisted) return ESHUTDOWN;
      assert.ok(this.cluster.holder === this, 'no change lands once the lock is gone');
      carryOut();
      return 0;
    };
    this.#send(land, (errno) => done.complete(errno));
  }

  read(offset, length, address, done) {
    this.#transfer(done, () => this.cluster.bytes.copy(bytesAt(address, length), 0, offset));
  }

  readVector(offset, vector, done) {
    const fill = (at, target) => at + this.cluster.bytes.copy(target, 0, at);
    this.#transfer(done, () => memoryOf(vector).reduce(fill, offset));
  }

  write(offset, length, address, done) {
    this.#change(offset, Buffer.from(bytesAt(address, length)), done);
  }

  writeVector(offset, vector, done) {
    this.#change(offset, Buffer.concat(memoryOf(vector)), done);
  }

  zero(offset, length, _flags, done) {
    this.#change(offset, Buffer.alloc(length), done);
  }

  flush(done) {
    this.#transfer(done, () => {});
  }

  owner = () => this.#ask(() => this.cluster.holder);
  async isStillHeld() {
    const look = () => {
      this.isConfirmationOnItsWay = true;
      return this.cluster.holder === this;
    };
    const isHeld = await this.#ask(look).catch(() => false);
    this.isConfirmationOnItsWay = false;
    return isHeld;
  }

  isBlocklisted = (owner) => this.#ask(() => owner.#isBlocklisted);

  async fateOf(owner) {
    if (owner.host !== this.host) return 'unknown';
    return owner.process.isDead || owner.isClosed ? 'dead' : 'alive';
  }

  isWatching(owner) {
    const isSilent = () => this.cluster.timeline.nowMs - (owner.process.silentSinceMs ?? Infinity) > WATCH_TIMEOUT_MS;
    return this.#ask(() => !owner.#isBlocklisted && !owner.isClosed && !isSilent());
  }

  blocklist(owner, durationS) {
    return this.#ask(() => {
      owner.blocklistedUntilMs = this.cluster.timeline.nowMs + durationS * 1000;
    });
  }

  #passLock(from, to) {
    return this.#ask(() => {
      const { cluster } = this;
      if (cluster.holder !== from) return false;
      cluster.holder = to;
      if (to !== undefined) cluster.tenures.push(to);
      if (to !== undefined) to.bytesAtStart = Buffer.from(cluster.bytes);
      if (to === undefined && from !== this) {
        cluster.onBreak?.();
        cluster.onBreak = undefined;
      }
      return true;
    });
  }

  breakLock = (owner) => this.#passLock(owner, undefined);
  acquire = () => this.#passLock(undefined, this);

  readMark = () => this.#ask(() => this.cluster.mark);
  readTenure = () => this.#ask(() => this.cluster.holder?.client);
  claimJournal = (id) => this.host.journals.claim(id);

  storeMark(mark) {
    return new Promise((resolve, reject) => {
      const complete = (errno) => (errno === 0 ? resolve() : reject(Object.assign(new Error('fenced'), { errno })));
      this.#alter(() => Object.assign(this.cluster, { mark }), { complete });
    });
  }

  async watchLock() {
    const countLocks = () => this.#ask(() => this.cluster.tenures.length);
    const before = await countLocks();
    return { end: async () => (await countLocks().catch(() => undefined)) === before + 1 };
  }

  async close() {
    await this.#passLock(this, undefined).catch(() => {});
    this.isClosed = true;
  }
}
