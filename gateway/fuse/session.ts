import { setTimeout as sleep } from 'node:timers/promises';
import { describeErrno, Errno, errnoOf } from '../../native/errors.js';
import { getUint64LE } from '../../native/memory.js';
import { Cleanup } from '../cleanup.js';
import { withDeadline } from '../deadline.js';
import type { Receiver } from '../io/pacer.js';
import { Ready, reactor } from '../io/reactor.js';
import { log } from '../log.js';
import type { EngineHost } from './file-device.js';
import { Invalidator } from './invalidator.js';
import { IoRequest } from './io-request.js';
import { KernelLink, type RequestId } from './kernel-link.js';
import type { MountState, ReopenedFile } from './mount-state.js';
import { Operations } from './operations.js';
import { kernelErrno, Opcode, READ_HAS_OWNER, RequestField, ROOT_NODE, readUint64 } from './protocol.js';

/** A busy mount gives way to the worker's other descriptors after this many requests. */
const MAX_REQUESTS_PER_TURN = 32;
/** How long a stalled volume can keep the callers of a mount that is ending waiting. */
const DRAIN_TIMEOUT_MS = 5000;
const REFUSAL_INTERVAL_MS = 10;
const PAUSE_POLL_MS = 2;

/** While it is `paused`, requests wait in the kernel. `stopped` is final. */
type InputState = 'reading' | 'paused' | 'stopped';

/** The native engine: one connection to the kernel, answered on this thread. */
export class FuseSession implements Receiver {
  /** Resolves once the connection has ended or was stopped, and all its files are closed. */
  readonly ended: Promise<void>;
  readonly #link: KernelLink;
  readonly #invalidator: Invalidator;
  readonly #operations: Operations;
  readonly #answering = new Set<Promise<void>>();
  readonly #fd: number;
  #input: InputState = 'paused';
  #closed: Promise<void> | undefined;
  #stopReading!: () => void;

  /** `fd` must not block. The session begins paused. */
  constructor(fd: number, host: EngineHost) {
    this.#fd = fd;
    this.#link = new KernelLink(fd);
    this.#invalidator = new Invalidator(fd);
    this.#operations = new Operations(host, this.#invalidator);
    this.#invalidator.latch.shut();
    this.ended = new Promise<void>((resolve) => {
      this.#stopReading = () => {
        if (this.#input === 'stopped') return;
        this.#input = 'stopped';
        this.#invalidator.latch.open();
        reactor.unwatch(fd);
        reactor.yieldToNode();
        resolve();
      };
    }).then(() => this.#drain());
  }

  onReady(): void {
    this.tryReceive();
  }

  tryReceive(): boolean {
    return this.#input === 'reading' && this.#serveSome();
  }

  #serveSome(): boolean {
    let count = 0;
    while (count < MAX_REQUESTS_PER_TURN && this.#serveOne()) count++;
    return count > 0;
  }

  resume(): void {
    if (this.#input !== 'paused') return;
    this.#input = 'reading';
    this.#invalidator.latch.open();
    reactor.watch(this.#fd, Ready.READ, this);
  }

  /** Resolves once every request that it has read is answered. To undefined if it was resumed or has ended meanwhile. */
  async pause(): Promise<MountState | undefined> {
    if (this.#input !== 'reading') return undefined;
    this.#input = 'paused';
    reactor.unwatch(this.#fd);
    while (!this.#isIdle) {
      const wasInvalidating = this.#invalidator.runningCount > 0;
      await sleep(PAUSE_POLL_MS);
      if (this.#input !== 'paused') return undefined;
      // An invalidation that takes this long waits for a read that is still in the kernel's queue.
      if (wasInvalidating && this.#invalidator.runningCount > 0) this.#serveSome();
    }
    this.#invalidator.latch.shut();
    return this.#operations.save();
  }

  get #isIdle(): boolean {
    if (this.#answering.size > 0 || this.#invalidator.runningCount > 0) return false;
    return [...this.#operations.handles.values()].every(({ file }) => file.isIdle);
  }

  restore(state: MountState, files: ReopenedFile[]): Promise<void> {
    return this.#operations.restore(state, files);
  }

  /** Ends a paused session without a word to the kernel, which another process answers. */
  async abandon(): Promise<void> {
    this.#closed ??= this.#invalidator.close().then(() => this.#link.close());
    this.#stopReading();
    await this.ended;
  }

  #serveOne(): boolean {
    const link = this.#link;
    const length = link.receive();
    if (length === -Errno.EAGAIN || length === -Errno.EINTR || length === -Errno.ENOENT) return false;
    if (length < 0) {
      if (length !== -Errno.ENODEV) log.error(`cannot read from /dev/fuse: ${describeErrno(-length)}`);
      this.#stopReading();
      return false;
    }
    // Leases are judged by this clock, so it must not be older than the request.
    reactor.readClock();
    const opcode = link.header.getUint32(RequestField.OPCODE, true);
    if (opcode === Opcode.READ || opcode === Opcode.WRITE) this.#transfer(opcode === Opcode.WRITE);
    else this.#dispatch(opcode, link.copyBody(length));
    return true;
  }

  #latestId(): RequestId {
    const { header } = this.#link;
    const at = RequestField.UNIQUE;
    return { uniqueLow: header.getInt32(at, true), uniqueHigh: header.getInt32(at + 4, true) };
  }

  #transfer(isWrite: boolean): void {
    const link = this.#link;
    const { header } = link;
    const handle = this.#operations.handles.get(getUint64LE(header, RequestField.HANDLE));
    if (!handle?.file.beginRequest()) {
      link.replyStatus(this.#latestId(), Errno.EIO);
      return;
    }
    if (!isWrite && (header.getUint32(RequestField.IO_FLAGS, true) & READ_HAS_OWNER) === 0) {
      const answered = link.untilAnswered(this.#latestId());
      handle.pages.noteFill(
        getUint64LE(header, RequestField.OFFSET),
        header.getUint32(RequestField.LENGTH, true),
        answered,
      );
    }
    IoRequest.serve(this, link, handle.file, isWrite);
  }

  #dispatch(opcode: number, body: Buffer): void {
    const { nodes, handlers } = this.#operations;
    const nodeId = getUint64LE(this.#link.header, RequestField.NODE) || ROOT_NODE;
    const handler = handlers[opcode];
    if (opcode === Opcode.FORGET) {
      nodes.forget(nodeId, readUint64(body, 0));
    } else if (opcode === Opcode.BATCH_FORGET) {
      for (let at = 8; at < body.length; at += 16) nodes.forget(readUint64(body, at), readUint64(body, at + 8));
    } else if (handler === undefined) {
      // That includes INTERRUPT: as with a disk, a signal does not take back a request.
      this.#link.replyStatus(this.#latestId(), Errno.ENOSYS);
    } else {
      const answering = this.#answer(this.#latestId(), async () => handler(nodes.get(nodeId), body));
      this.#answering.add(answering);
      void answering.then(() => this.#answering.delete(answering));
      reactor.yieldToNode();
    }
  }

  #answer(id: RequestId, handle: () => Promise<Buffer | undefined>): Promise<void> {
    return handle().then(
      (body) => (body === undefined ? this.#link.replyStatus(id, 0) : this.#link.replyBytes(id, body)),
      (error) => this.#link.replyStatus(id, kernelErrno(errnoOf(error))),
    );
  }

  async #drain(): Promise<void> {
    await Promise.all(this.#answering);
    await Promise.all([...this.#operations.handles.values()].map(({ file }) => file.close()));
    await this.#close();
  }

  /** An invalidation waits for the reads of its pages, and until it returns the mount cannot end. */
  #close(): Promise<void> {
    const link = this.#link;
    const refuseRequests = () => {
      link.failAwaited(Errno.EIO);
      while (link.receive() > 0) link.replyStatus(this.#latestId(), Errno.EIO);
    };
    this.#closed ??= Cleanup.always((cleanup) => {
      const timer = setInterval(refuseRequests, REFUSAL_INTERVAL_MS);
      cleanup.add(() => link.close());
      cleanup.add(() => clearInterval(timer));
      return this.#invalidator.close();
    });
    return this.#closed;
  }

  /** Answers the requests begun, unless they stall. Resolves once the descriptor is no longer used. */
  async stop(): Promise<void> {
    this.#stopReading();
    const timeout = () => new Error('a volume has stalled, so requests to the mount stay unanswered');
    await withDeadline(this.ended, DRAIN_TIMEOUT_MS, timeout).catch(({ message }) => log.warn(message));
    await this.#close();
  }
}
