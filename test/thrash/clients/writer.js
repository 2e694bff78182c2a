/** Verified load on a volume, for as long as one gateway has it open. Its successor gets another `Writer`. */
import assert from 'node:assert/strict';
import { MAX_BLOCKS } from '../judge/ledger.js';
import { BLOCK_BYTES } from '../judge/stamps.js';
import { mapOrGiveUp } from './doors.js';

const LANES_PER_DOOR = 2;
const PAUSE_MS = { steady: 300, hurried: 20 };
const REQUEST_WEIGHTS = { read: 40, write: 45, writeForced: 3, zero: 4, zeroRanges: 3, flush: 5 };
const CHANGES = ['write', 'writeForced', 'zero'];
const MAX_REQUEST_BLOCKS = { read: 48, write: 8, writeForced: 4, zero: 80, zeroRanges: 400, flush: 1 };

/** A request was answered with an error, or not at all. Unlike a wrong answer, that can be in order. */
class RequestFailure extends Error {}

export class Writer {
  /** For each block, the last version that this gateway has answered. */
  answered = new Uint32Array(MAX_BLOCKS);
  /** 'healthy'; 'threatened', when requests may fail; or 'superseded', when new ones must. */
  #state = 'healthy';
  #isStopping = false;
  #pauseMs = PAUSE_MS.steady;
  #lanes = [];
  #requests = new Set();
  /** Two changes to a block at once could land in either order. */
  #changingBlocks = new Set();
  #blockCount;

  constructor(trial, { label, ledger, doors, cacheMode, random, countedAs = cacheMode }) {
    Object.assign(this, { trial, label, ledger, doors, cacheMode, random, countedAs });
    this.#blockCount = ledger.sizeBytes / BLOCK_BYTES;
  }

  start() {
    for (const door of this.doors) {
      for (let index = 0; index < LANES_PER_DOOR; index++) {
        const lane = { door, answeredCount: 0 };
        lane.ended = this.trial.start(`${this.label} over ${door.kind}`, () => this.#runLane(lane));
        this.#lanes.push(lane);
      }
    }
    return this;
  }

  async #runLane(lane) {
    while (!this.#isStopping) {
      const kind = this.random.weighted(REQUEST_WEIGHTS);
      if (lane.door[kind] === undefined) continue;
      const firstBlock = this.random.below(this.#blockCount);
      const blockCount = Math.min(1 + this.random.below(MAX_REQUEST_BLOCKS[kind]), this.#blockCount - firstBlock);
      if (this.#isChanging(firstBlock, blockCount) && CHANGES.includes(kind)) continue;
      const request = this.request(lane.door, kind, firstBlock, blockCount);
      this.#requests.add(request);
      if (!(await request.finally(() => this.#requests.delete(request)))) return;
      lane.answeredCount++;
      await this.trial.sleep(this.random.below(this.#pauseMs));
    }
  }

  #isChanging(firstBlock, blockCount) {
    return [...this.#changingBlocks].some((block) => block >= firstBlock && block < firstBlock + blockCount);
  }

  /** Resolves to whether it succeeded, and rejects if either outcome is wrong. */
  async request(door, kind, firstBlock = 0, blockCount = 1) {
    const mustFail = this.#state === 'superseded';
    try {
      if (kind === 'flush') await this.#flush(door);
      else if (CHANGES.includes(kind)) await this.#change(door, kind, firstBlock, blockCount);
      else await this.#look(door, kind, firstBlock, blockCount);
    } catch (error) {
      if (error instanceof RequestFailure && this.#state !== 'healthy') return false;
      throw error;
    }
    assert.ok(!mustFail, `${kind} succeeded on a gateway that has lost the image`);
    return true;
  }

  #answerTo(kind, request) {
    return this.trial.inTime(`${kind} on ${this.label}`, request).catch(({ message }) => {
      throw new RequestFailure(`${kind} failed: ${message}`);
    });
  }

  async #look(door, kind, firstBlock, blockCount) {
    const [offset, length] = [firstBlock * BLOCK_BYTES, blockCount * BLOCK_BYTES];
    const expected = this.ledger.expect(this.answered);
    // An answer from before the takeover may come from a cache that was dropped since.
    const judge = (at, bytes) =>
      assert.ifError(expected.faultIn(at, bytes, { allowsLost: this.#state === 'superseded' }));
    if (kind === 'read') {
      const bytes = await this.#answerTo(kind, door.read(offset, length));
      assert.equal(bytes.length, length, `the length of a read at ${offset}`);
      judge(offset, bytes);
      this.trial.count(`reads over ${door.kind} in ${this.countedAs}`);
      return;
    }
    for (const range of await this.#answerTo(kind, mapOrGiveUp(door, offset, length))) {
      judge(range.offset, Buffer.alloc(range.length));
      this.trial.count('holes in maps');
    }
  }

  async #change(door, kind, firstBlock, blockCount) {
    const blocks = Array.from({ length: blockCount }, (_, index) => firstBlock + index);
    const isLost = this.#state === 'superseded';
    const { stamps, bytes } = this.ledger.send(firstBlock, blockCount, { isZero: kind === 'zero', isLost });
    for (const block of blocks) this.#changingBlocks.add(block);
    try {
      await this.#answerTo(kind, door[kind](firstBlock * BLOCK_BYTES, bytes ?? blockCount * BLOCK_BYTES));
    } finally {
      for (const block of blocks) this.#changingBlocks.delete(block);
    }
    for (const stamp of stamps) {
      this.answered[stamp.block] = stamp.version;
      if (this.cacheMode !== 'writeback' || kind === 'writeForced') this.ledger.promise(stamp);
    }
    this.trial.count(`writes over ${door.kind} in ${this.countedAs}`);
  }

  async #flush(door) {
    const covered = this.answered.slice();
    await this.#answerTo('flush', door.flush());
    this.#promise(covered);
    this.trial.count(`flushes over ${door.kind}`);
  }

  #promise(versions) {
    for (const [block, version] of versions.entries()) this.ledger.promise({ block, version });
  }

  /** Resolves once every lane has been answered a request that it sent after this call. */
  async progress() {
    const goals = this.#lanes.map(({ answeredCount }) => answeredCount + 2);
    const hasArrived = ({ answeredCount }, index) => answeredCount >= goals[index];
    await this.trial.until(`answers from ${this.label}`, () => this.#lanes.every(hasArrived));
  }

  /** Speeds up, so that the blow meets requests in flight and dirty data. From then on requests may fail. */
  async brace() {
    this.#pauseMs = PAUSE_MS.hurried;
    for (let round = 0; round < 3; round++) await this.progress();
    this.#state = 'threatened';
  }

  /** The image has been opened anew. */
  supersede() {
    this.#state = 'superseded';
  }

  /** Resolves once every lane has met an error. */
  async failed() {
    await this.trial.inTime(`the clients of ${this.label} to fail`, Promise.all(this.#lanes.map(({ ended }) => ended)));
  }

  /** Checks that no kind of request works any more. */
  async requireFenced() {
    await this.failed();
    for (const door of this.doors) {
      for (const kind of ['read', 'write', 'flush']) assert.equal(await this.request(door, kind), false);
    }
    this.trial.count('fenced gateways that served nothing');
  }

  /** The gateway has closed the volume in order, which promises all that it answered. */
  async drained() {
    await this.failed();
    this.#promise(this.answered);
  }

  /** Keeps to the first `sizeBytes` from now on, and leaves nothing unflushed beyond. */
  async confine(sizeBytes) {
    this.#blockCount = sizeBytes / BLOCK_BYTES;
    await Promise.all(this.#requests);
    await this.request(this.doors[0], 'flush');
  }

  async stop() {
    this.#isStopping = true;
    await Promise.all(this.#lanes.map(({ ended }) => ended));
    await this.request(this.doors[0], 'flush');
    await this.close();
  }

  close() {
    return Promise.all(this.doors.splice(0).map((door) => door.close()));
  }
}
