import { HANG_UP, Ready } from '#dist/gateway/io/reactor.js';
import { ByteQueue } from '../support/nbd-wire.js';
import { bytesAt } from './memory.js';

const [EAGAIN, EPIPE] = [11, 32];

/** The server's end of a connection. It moves bytes in arbitrary pieces, and holds few of them. */
class SimulatedSocket {
  hasBufferedInput = false;
  toServer = new ByteQueue();
  toClient = new ByteQueue();
  isClosedByClient = false;
  isClosedByServer = false;
  /** Set by a client that has closed only its own direction. It takes every reply at once. */
  lingeringClient;

  constructor(fd, random, capacityBytes) {
    Object.assign(this, { fd, random, capacityBytes });
  }

  #someOf(bytes) {
    return this.random.chance(0.7) ? bytes : 1 + this.random.below(bytes);
  }

  receive(address, length) {
    if (this.toServer.length === 0) return this.isClosedByClient ? 0 : -EAGAIN;
    const bytes = this.toServer.take(this.#someOf(Math.min(length, this.toServer.length)));
    return bytes.copy(bytesAt(address, bytes.length));
  }

  send(vector) {
    if (this.isClosedByClient && !this.lingeringClient) return -EPIPE;
    const roomBytes = this.capacityBytes - this.toClient.length;
    if (roomBytes <= 0) return -EAGAIN;
    const sentBytes = this.#someOf(Math.min(roomBytes, vector.totalBytes));
    for (let at = 0, left = sentBytes; left > 0; left -= vector.lengthAt(at++)) {
      this.toClient.push(Buffer.from(bytesAt(vector.addressAt(at), Math.min(left, vector.lengthAt(at)))));
    }
    this.lingeringClient?.takeReplies();
    return sentBytes;
  }

  end() {
    this.isClosedByServer = true;
    this.lingeringClient?.abandonRequests();
  }

  get events() {
    const readable = this.toServer.length > 0 || this.isClosedByClient ? Ready.READ : 0;
    const writable = this.toClient.length < this.capacityBytes ? Ready.WRITE : 0;
    const hangUp = this.lingeringClient ? Ready.PEER_DONE : Ready.PEER_DONE | Ready.CLOSED;
    return readable | writable | (this.isClosedByClient ? hangUp : 0);
  }
}

/** Stands in for the reactor and the clock. */
export class SimulatedLoop {
  nowMs = 0;
  #sockets = new Map();
  #watches = new Map();
  #deferred = [];
  #timers = [];

  constructor(random) {
    this.random = random;
  }

  openSocket(capacityBytes) {
    const socket = new SimulatedSocket(this.#sockets.size, this.random, capacityBytes);
    this.#sockets.set(socket.fd, socket);
    return socket;
  }

  watch(fd, events, watcher) {
    this.#watches.set(fd, { events, watcher });
  }

  unwatch(fd) {
    this.#watches.delete(fd);
  }

  defer(task) {
    this.#deferred.push(task);
  }

  after(delayMs, task) {
    this.#timers.push({ atMs: this.nowMs + delayMs, task });
  }

  yieldToNode() {}

  expectRequest() {}

  readClock() {}

  advance(elapsedMs) {
    this.nowMs += elapsedMs;
    const due = this.#timers.filter(({ atMs }) => atMs <= this.nowMs);
    this.#timers = this.#timers.filter((timer) => !due.includes(timer));
    for (const { task } of due) task();
  }

  turn() {
    const ready = [...this.#watches].map(([fd, { events }]) => [
      fd,
      this.#sockets.get(fd).events & (events | (HANG_UP & ~Ready.PEER_DONE)),
    ]);
    if (this.random.chance(0.5)) ready.reverse();
    for (const [fd, events] of ready) if (events & HANG_UP) this.#watches.get(fd).watcher.onHangUp?.();
    for (const [fd, events] of ready) if (events !== 0) this.#watches.get(fd)?.watcher.onReady(events);
    this.runDeferred();
  }

  runDeferred() {
    while (this.#deferred.length > 0) this.#deferred.shift().runDeferred();
  }
}
