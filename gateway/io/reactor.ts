/**
 * This thread's descriptors, behind one epoll instance that Node's event loop watches.
 *
 * A turn dispatches every ready descriptor and then runs the deferred tasks, which is where replies and
 * submissions gathered during the turn leave in one system call each. A busy worker takes turn after turn
 * here, since a trip through Node's loop costs as much as serving a request.
 */
import { performance } from 'node:perf_hooks';
import { Block } from '../../native/arena.js';
import { hasOffThreadCalls, pollReadable } from '../../native/ffi.js';
import { declareResource } from '../../native/leftovers.js';
import { CLOEXEC, checked, libc } from '../../native/libc.js';
import { Pacer, type Receiver, SERVED } from './pacer.js';

export const Ready = { READ: 0x1, WRITE: 0x4, ERROR: 0x8, CLOSED: 0x10, PEER_DONE: 0x2000 } as const;

export const HANG_UP = Ready.PEER_DONE | Ready.CLOSED | Ready.ERROR;

export interface Watcher {
  /** `events` are `Ready` bits. It is called on every turn for as long as they hold. */
  onReady(events: number): void;
  /** Early word of a hang-up that `onReady` will report, before any other descriptor is served. */
  onHangUp?(): void;
}

export interface Deferred {
  runDeferred(): void;
}

/** What protocol code needs of the reactor, so that a simulation can stand in for it. */
export interface EventLoop {
  watch(fd: number, events: number, watcher: Watcher): void;
  unwatch(fd: number): void;
  defer(task: Deferred): void;
  after(delayMs: number, task: () => void): void;
  yieldToNode(): void;
  expectRequest(receiver: Receiver, isQueueDeep: boolean): void;
  /** A monotonic clock, as of the start of the turn or the last `readClock`. */
  readonly nowMs: number;
  readClock(): void;
}

const Control = { ADD: 1, DELETE: 2, MODIFY: 3 } as const;
/** More than there are connections, so that no turn misses a hang-up that came before it. */
const MAX_EVENTS = 16384;
/** A turn that takes this long was suspended, and clients may have given up on it meanwhile. */
const OVERDUE_MS = 500;
// struct epoll_event is packed on x86-64 alone.
const EVENT_BYTES = process.arch === 'x64' ? 12 : 16;
const EVENT_DATA_AT = EVENT_BYTES - 8;
/** The longest that timers and messages wait for a busy reactor. It is less while a result is due from another thread. */
const LINGER_MS = 4;
const SHORT_LINGER_MS = 1;
/** After this long without work, it waits in Node's loop. */
const IDLE_MS = 1;

class Reactor implements EventLoop {
  readonly #fd = checked(libc.epollCreate(CLOEXEC), 'create an epoll instance');
  readonly #events = Block.take(MAX_EVENTS * EVENT_BYTES);
  readonly #change = Block.take(EVENT_BYTES);
  readonly #watchers = new Map<number, Watcher>();
  readonly #poll = pollReadable(this.#fd, () => this.#run());
  readonly #deferred: (Deferred | undefined)[] = [];
  #deferredCount = 0;
  #isRunning = false;
  #shouldYield = false;
  #pacer: Pacer | undefined;
  #clockMs = 0;
  #polledAtMs = 0;

  constructor() {
    declareResource({ kind: 'descriptor', fd: this.#fd });
    this.#poll.unref();
  }

  /** For a thread that does nothing but I/O: it stays in the reactor while there is work. */
  dedicateThread(): void {
    this.#pacer = new Pacer(this);
  }

  get nowMs(): number {
    return this.#isRunning ? this.#clockMs : performance.now();
  }

  readClock(): void {
    this.#clockMs = performance.now();
    if (this.#isRunning && this.#clockMs - this.#polledAtMs > OVERDUE_MS) this.announceHangUps();
  }

  /** Tells the watchers of the hang-ups that have come by now, ahead of anything else. */
  announceHangUps(): void {
    this.#polledAtMs = this.#clockMs;
    const block = Block.take(MAX_EVENTS * EVENT_BYTES);
    const count = libc.epollWait(this.#fd, block.address, MAX_EVENTS, 0);
    this.#announceHangUpsAmong(block.view, count);
    block.release();
  }

  #announceHangUpsAmong(events: DataView, count: number): void {
    for (let at = 0; at < count * EVENT_BYTES; at += EVENT_BYTES) {
      if (events.getUint32(at, true) & HANG_UP) this.#watcherAt(events, at)?.onHangUp?.();
    }
  }

  #watcherAt(events: DataView, at: number): Watcher | undefined {
    return this.#watchers.get(events.getInt32(at + EVENT_DATA_AT, true));
  }

  after(delayMs: number, task: () => void): void {
    setTimeout(task, delayMs);
  }

  /** Starts watching `fd`, or changes the events wanted. A watched descriptor keeps the thread alive. */
  watch(fd: number, events: number, watcher: Watcher): void {
    this.#change.view.setUint32(0, events, true);
    this.#change.view.setInt32(EVENT_DATA_AT, fd, true);
    const control = this.#watchers.has(fd) ? Control.MODIFY : Control.ADD;
    checked(libc.epollControl(this.#fd, control, fd, this.#change.address), 'watch a descriptor');
    this.#watchers.set(fd, watcher);
    this.#poll.ref();
  }

  unwatch(fd: number): void {
    if (!this.#watchers.delete(fd)) return;
    libc.epollControl(this.#fd, Control.DELETE, fd, 0);
    if (this.#watchers.size === 0) this.#poll.unref();
  }

  /** Runs `task` at the end of this turn or, outside a turn, in a microtask. */
  defer(task: Deferred): void {
    this.#deferred[this.#deferredCount++] = task;
    if (this.#deferredCount === 1 && !this.#isRunning) queueMicrotask(() => this.#runDeferred());
  }

  /** Promises make no progress during turns, so whoever starts or settles one calls this. */
  yieldToNode(): void {
    this.#shouldYield = true;
  }

  /** A client has all its answers, and may well ask again at once. */
  expectRequest(receiver: Receiver, isQueueDeep: boolean): void {
    this.#pacer?.expectRequest(receiver, isQueueDeep);
  }

  #run(): void {
    this.#isRunning = true;
    this.#shouldYield = this.#pacer === undefined;
    this.#clockMs = performance.now();
    const enteredAtMs = this.#clockMs;
    for (let hasWork = this.#turn(0); hasWork && !this.#shouldYield; ) {
      const isResultDue = hasOffThreadCalls();
      if (this.#clockMs - enteredAtMs >= (isResultDue ? SHORT_LINGER_MS : LINGER_MS)) break;
      hasWork = this.#turn(isResultDue ? 0 : IDLE_MS);
    }
    this.#isRunning = false;
  }

  /** Waits for ready descriptors, and returns their number. A later call forgets them. */
  collectEvents(timeoutMs: number): number {
    this.#polledAtMs = this.#clockMs;
    const count = libc.epollWait(this.#fd, this.#events.address, MAX_EVENTS, timeoutMs);
    this.readClock();
    return count;
  }

  #turn(timeoutMs: number): boolean {
    const count = this.#pacer === undefined ? this.collectEvents(timeoutMs) : this.#pacer.wait(timeoutMs);
    const events = this.#events.view;
    if (count > 1) this.#announceHangUpsAmong(events, count);
    for (let at = 0; at < count * EVENT_BYTES; at += EVENT_BYTES) {
      this.#watcherAt(events, at)?.onReady(events.getUint32(at, true));
    }
    this.#runDeferred();
    return count > 0 || count === SERVED;
  }

  #runDeferred(): void {
    for (let index = 0; index < this.#deferredCount; index++) {
      const task = this.#deferred[index] as Deferred;
      this.#deferred[index] = undefined;
      task.runDeferred();
    }
    this.#deferredCount = 0;
  }
}

export const reactor = new Reactor();
