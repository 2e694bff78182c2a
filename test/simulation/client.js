import assert from 'node:assert/strict';
import { Cmd, decodeReplies, Flag, feeder, requestBytes } from '../support/nbd-wire.js';
import { seededBytes } from '../support/scratch.js';

const NOISE = seededBytes('simulation', 1 << 20);
const ZEROES = Buffer.alloc(1 << 20);

/** A seeded NBD client that tells the history all that it sends and hears. */
export class SimulatedClient {
  pending = new Map();
  #lastCookie = 0n;
  #nextSequentialCut = 0;

  constructor(world, socket, format) {
    Object.assign(this, { world, socket, format });
    this.feed = feeder(decodeReplies(format, this.pending, (request, reply) => this.#onReply(request, reply)));
  }

  #onReply(request, reply) {
    const { disk, totals } = this.world;
    totals.operations++;
    if (reply.error !== 0)
      assert.ok(disk.failures > 0, `command ${request.command} failed without a cause: ${reply.message}`);
    request.onEnd(reply.error === 0 ? reply : undefined);
  }

  #send(fields, onEnd) {
    const cookie = ++this.#lastCookie * 0x100000001n;
    const { command, flags = 0, offset = 0, length = 0, payload } = fields;
    const request = { command, flags, offset, length, payload, cookie, onEnd };
    this.pending.set(cookie, request);
    this.socket.toServer.push(requestBytes(this.format, request));
  }

  #pickRange(isSequential) {
    const { random, cuts } = this.world;
    const first = isSequential ? this.#nextSequentialCut % (cuts.length - 1) : random.below(cuts.length - 1);
    const last = Math.min(first + 1 + random.below(random.pick([1, 1, 2, 2, 4, 4, 8, 40])), cuts.length - 1);
    if (isSequential) this.#nextSequentialCut = last;
    return { offset: cuts[first], length: cuts[last] - cuts[first] };
  }

  sendSomething() {
    const { random, mix, history } = this.world;
    const kind = random.weighted(mix);
    const range = this.#pickRange(kind === 'stream');
    if (kind === 'flush') this.flush();
    else if (kind === 'cache') this.#send({ command: Cmd.CACHE, ...range }, () => {});
    else if (kind === 'status' && this.format !== 'simple') this.#askStatus(range);
    else if (['write', 'zero', 'trim'].includes(kind)) this.#change(kind, range);
    else {
      const endRead = history.beginRead();
      const flags = this.format !== 'simple' && random.chance(0.2) ? Flag.DF : 0;
      this.#send({ command: Cmd.READ, flags, ...range }, (reply) => {
        if (reply && flags) assert.equal(reply.chunkTypes.length, 1);
        endRead(reply ? [[range.offset, reply.data]] : []);
      });
    }
  }

  readAll(onData) {
    this.#send({ command: Cmd.READ, offset: 0, length: this.world.disk.sizeBytes }, (reply) => onData(reply?.data));
  }

  flush(onEnd = () => {}) {
    const succeed = this.world.history.beginFlush();
    this.#send({ command: Cmd.FLUSH }, (reply) => {
      if (reply) succeed();
      onEnd(reply);
    });
  }

  #change(kind, { offset, length }) {
    const { random, history, mix } = this.world;
    const from = random.below(NOISE.length - length);
    const bytes = (kind === 'write' ? NOISE : ZEROES).subarray(from, from + length);
    const flags = random.chance(mix.flush / 100) ? Flag.FUA : 0;
    const command = { write: Cmd.WRITE, zero: Cmd.ZERO, trim: Cmd.TRIM }[kind];
    const end = history.beginChange(offset, bytes);
    const payload = kind === 'write' ? bytes : undefined;
    this.#send({ command, flags, offset, length, payload }, (reply) =>
      end(reply ? (flags ? 'durable' : 'answered') : 'unknown'),
    );
  }

  /** A range that is reported as zero is judged like a read of zeroes. */
  #askStatus(range) {
    const endRead = this.world.history.beginRead();
    this.#send({ command: Cmd.STATUS, flags: this.world.random.pick([0, Flag.REQ_ONE]), ...range }, (reply) => {
      const zeroPieces = [];
      let offset = range.offset;
      for (const [length, status] of reply?.extents[0] ?? []) {
        if (status & 2) zeroPieces.push([offset, ZEROES.subarray(0, length)]);
        offset += length;
      }
      endRead(zeroPieces);
    });
  }

  takeReplies() {
    const { toClient } = this.socket;
    if (toClient.length > 0) this.feed(toClient.take(toClient.length));
  }

  /**
   * Hangs up: without DISC, as the kernel does at a timeout; with DISC; or with DISC and only in its own direction.
   * In the last case every request must be carried out. In the others, nothing unanswered may land on a later write.
   */
  hangUp() {
    const { socket } = this;
    const manner = socket.isClosedByServer ? 'vanish' : this.world.random.pick(['vanish', 'vanish', 'leave', 'linger']);
    if (manner !== 'vanish') socket.toServer.push(requestBytes(this.format, { command: Cmd.DISC }));
    socket.isClosedByClient = true;
    if (manner === 'linger') {
      socket.lingeringClient = this;
      this.takeReplies();
    } else {
      this.abandonRequests();
    }
  }

  abandonRequests() {
    for (const request of this.pending.values()) request.onEnd(undefined);
    this.pending.clear();
  }
}
