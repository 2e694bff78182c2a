/** Answers those who come to replace this gateway, or to ask it to start its successor. */
import { readFile } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { withDeadline } from '../../../gateway/deadline.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import type { Credentials } from '../../../native/unix-socket.js';
import type { Service } from '../service.js';
import { announceSuccessor } from '../systemd.js';
import { handOver } from './hand-over.js';
import { Link, Refusal } from './link.js';
import { HANDOVER_VERSION, type Message } from './messages.js';
import { respawn } from './respawn.js';

/** For a successor to say what it wants, and for one that this process has started to finish. */
const PATIENCE_MS = 300_000;

function checkUser({ uid }: Credentials): void {
  if (uid === 0 || uid === process.geteuid?.()) return;
  const cause = `it runs as user ${process.geteuid?.()}, and user ${uid} may not replace it`;
  throw new BlockgateError(Errno.EPERM, cause, "Run this as root, or as the gateway's user");
}

function checkVersions({ versions }: Message<'hello'>): void {
  if (versions.includes(HANDOVER_VERSION)) return;
  const cause = `it knows version ${HANDOVER_VERSION} of the handover, and this release ${versions.join(' and ')}`;
  throw new BlockgateError(Errno.EPROTO, cause, 'Restart the gateway instead');
}

/** A successor must not end with this process, nor escape what supervises it. */
async function checkOutlivesThis({ pid }: Credentials): Promise<void> {
  if (process.pid === 1 && pid !== 0) {
    const cause = 'it is the first process of a container, whose end would also end its successor';
    throw new BlockgateError(Errno.EPERM, cause, 'Run it under a supervisor that stays');
  }
  if (!process.env.NOTIFY_SOCKET) return;
  const groupOf = (name: string | number) => readFile(`/proc/${name}/cgroup`, 'utf8').catch(() => '');
  if ((await groupOf(pid)) === (await groupOf('self'))) return;
  const cause = 'it runs as a service, and its successor would be outside that';
  throw new BlockgateError(Errno.EPERM, cause, 'Use `blockgate replace`');
}

export class Reception {
  /** Resolves to the successor's process id. */
  readonly replaced: Promise<number>;
  #onReplaced!: (pid: number) => void;
  #isReplaced = false;
  /** The visits that have got as far as a request. */
  readonly #work = new Set<Promise<unknown>>();
  /** For each process that was started here and still runs: why it has not taken over. */
  readonly #failures = new Map<number, string>();
  readonly #visits = new Map<number, Promise<void>>();

  constructor(
    private readonly service: Service,
    private readonly path: string,
    private readonly stopping: AbortSignal,
  ) {
    this.replaced = new Promise((resolve) => {
      this.#onReplaced = resolve;
    });
  }

  async idle(): Promise<void> {
    await Promise.allSettled(this.#work);
  }

  async receive(socket: Socket): Promise<void> {
    try {
      const link = new Link(socket);
      const visit = this.#visit(link).catch((error) => this.#turnAway(link, error));
      this.#visits.set(link.peer.pid, visit);
      await visit;
      this.#visits.delete(link.peer.pid);
    } catch (error) {
      log.warn(`cannot accept a successor: ${messageOf(error)}`);
    }
  }

  async #turnAway(link: Link, error: unknown): Promise<void> {
    if (this.#failures.has(link.peer.pid)) this.#failures.set(link.peer.pid, messageOf(error));
    await (error instanceof Refusal ? link.close() : link.refuse(messageOf(error)));
  }

  async #visit(link: Link): Promise<void> {
    const silence = () => new BlockgateError(Errno.ETIMEDOUT, 'nothing was asked of it');
    const { action } = await withDeadline(this.#greet(link), PATIENCE_MS, silence);
    const work = action === 'respawn' ? this.#respawn(link) : this.#handOver(link);
    this.#work.add(work);
    await work.finally(() => this.#work.delete(work));
    link.close();
  }

  async #greet(link: Link): Promise<Message<'request'>> {
    // The peer speaks first, and must be heard out before it is refused.
    const hello = await link.receive('hello');
    checkUser(link.peer);
    checkVersions(hello);
    const { gateway, mountOptions: mount } = this.service;
    const addresses = gateway.sockets.records.flatMap(({ bound }) => bound ?? []);
    await link.send('greeting', { version: HANDOVER_VERSION, pid: process.pid, addresses, mount });
    return link.receive('request');
  }

  #checkIsFree(): void {
    if (this.stopping.aborted) throw new BlockgateError(Errno.ESHUTDOWN, 'it is stopping', 'Start a gateway anew');
    if (this.#isReplaced) throw new BlockgateError(Errno.EBUSY, 'another process has just replaced it', 'Try again');
    if (this.service.mountOptions?.engine !== 'fuse-native') return;
    const cause = 'its mount is served by the fuse-native engine, which cannot pass that on';
    throw new BlockgateError(Errno.ENOTSUP, cause, 'Restart the gateway instead');
  }

  async #handOver(link: Link): Promise<void> {
    await checkOutlivesThis(link.peer);
    await this.service.inTurn(async () => {
      this.#checkIsFree();
      log.info(`process ${link.peer.pid} is getting ready to replace this one`);
      await handOver(link, this.service, this.stopping);
      this.#isReplaced = true;
    });
    announceSuccessor(link.peer.pid);
    this.#onReplaced(link.peer.pid);
  }

  async #respawn(link: Link): Promise<void> {
    this.#checkIsFree();
    const { pid, ended } = await respawn(this.path);
    this.#failures.set(pid, "see the gateway's log");
    const giveUp = () => {
      try {
        if (!this.#visits.has(pid)) process.kill(pid, 'SIGKILL');
      } catch {
        // It has ended by itself.
      }
    };
    const timer = setTimeout(giveUp, PATIENCE_MS);
    this.stopping.addEventListener('abort', giveUp);
    const failed = ended.then(async () => {
      await this.#visits.get(pid);
      throw new BlockgateError(Errno.ECHILD, `the new process has ended: ${this.#failures.get(pid)}`);
    });
    failed.catch(() => {});
    try {
      await link.send('replaced', { pid: await Promise.race([this.replaced, failed]) });
    } finally {
      clearTimeout(timer);
      this.stopping.removeEventListener('abort', giveUp);
      this.#failures.delete(pid);
    }
  }
}
