/**
 * The running gateway's side of a handover.
 *
 * The point of no return is the successor's `commit`: it serves if, and only if, it could send that. This side goes on
 * only after it has stopped listening and found no `commit` among what came before. So never do both serve, and if the
 * successor fails or dies at any earlier moment, the clients have only waited.
 */
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import { OutgoingGateway } from '../../serve/handover/outgoing.js';
import type { Service } from '../service.js';
import type { Link } from './link.js';
import { clientDescriptors, type Message } from './messages.js';

/** The last two add up to less than the 30 s after which the kernel's client gives up on a request. */
const STEPS = {
  offer: { patienceMs: 30_000, complaint: 'its workers did not answer' },
  prepare: { patienceMs: 120_000, complaint: 'the new process did not get ready' },
  settle: { patienceMs: 60_000, complaint: 'its storage did not take the writes so far' },
  pause: { patienceMs: 5000, complaint: 'the requests in flight did not finish' },
  takeOver: { patienceMs: 15_000, complaint: 'the new process did not take over' },
};

class Handover {
  readonly #outgoing: OutgoingGateway;
  readonly #interruption = new AbortController();
  #pausedAtMs: number | undefined;
  /** Whether the successor may hold locks. */
  #hasSentState = false;

  constructor(
    private readonly link: Link,
    private readonly service: Service,
  ) {
    this.#outgoing = new OutgoingGateway(service.gateway);
  }

  readonly interrupt = (cause: string): void => {
    this.#interruption.abort(new BlockgateError(Errno.ETIMEDOUT, cause));
    this.link.stopListening();
  };

  async #inTime<Result>(step: keyof typeof STEPS, work: () => Promise<Result>): Promise<Result> {
    const { patienceMs, complaint } = STEPS[step];
    const { signal } = this.#interruption;
    signal.throwIfAborted();
    const timer = setTimeout(this.interrupt, patienceMs, `${complaint} within ${patienceMs / 1000} s`);
    try {
      return await work();
    } catch (error) {
      throw signal.reason ?? error;
    } finally {
      clearTimeout(timer);
    }
  }

  /** For work that does not end when the link does. */
  #locally<Result>(step: keyof typeof STEPS, work: () => Promise<Result>): Promise<Result> {
    const { signal } = this.#interruption;
    const interrupted = new Promise<never>((_, reject) => signal.addEventListener('abort', reject));
    interrupted.catch(() => {});
    return this.#inTime(step, () => Promise.race([work(), interrupted]));
  }

  async #pause(): Promise<Message<'state'>> {
    const { service } = this;
    this.#pausedAtMs = performance.now();
    service.http?.socket.pause();
    // The mount goes second, since a client's write may wait for it to drop cached pages.
    const clients = await this.#outgoing.pauseClients();
    this.#interruption.signal.throwIfAborted();
    const mount = await service.mount?.pause();
    return { gateway: { ...clients, ...(await this.#outgoing.pauseVolumes()) }, mount };
  }

  /** Resolves once the successor serves, to the step that is left for this side. */
  async run(): Promise<() => Promise<void>> {
    const { link, service } = this;
    const offer = await this.#locally('offer', () => this.#outgoing.offer());
    await this.#inTime('prepare', async () => {
      await link.send('offer', { ...offer, http: service.http?.socket.record });
      await link.receive('prepared');
    });
    await this.#locally('settle', () => this.#outgoing.settle());
    const state = await this.#locally('pause', () => this.#pause());
    const { clients, volumes, hasMount } = await this.#inTime('takeOver', async () => {
      this.#hasSentState = true;
      await link.send('state', state);
      const accepted = await link.receive('accepted');
      await link.receive('commit');
      return accepted;
    });
    log.info(`replaced by process ${link.peer.pid}`, { pauseMs: this.#pauseMs, clients: clients.length });
    const fds = clientDescriptors(state);
    const takenFds = new Set(clients.flatMap((place) => fds[place] ?? []));
    return async () => {
      service.stopWatching();
      await Promise.all([this.#outgoing.finish(takenFds, volumes ?? []), hasMount && service.mount?.abandon()]);
    };
  }

  get #pauseMs(): number {
    return Math.round(performance.now() - (this.#pausedAtMs ?? performance.now()));
  }

  async rollBack(error: unknown): Promise<void> {
    const isUnresponsive = this.#hasSentState && this.#interruption.signal.aborted;
    this.interrupt('the handover is over');
    await this.link.refuse(messageOf(error));
    if (isUnresponsive) this.#killSuccessor();
    this.service.http?.resume();
    log.error(`not replaced, and serving on: ${messageOf(error)}`, { pauseMs: this.#pauseMs });
    // The next handover, or a reload, must find the volumes as they were.
    await this.#outgoing.resume();
  }

  /** It cannot commit any more, but may be asleep with a lock. */
  #killSuccessor(): void {
    const { pid } = this.link.peer;
    try {
      if (pid > 0) process.kill(pid, 'SIGKILL');
    } catch (error) {
      log.warn(`cannot end process ${pid}: ${messageOf(error)}`);
    }
  }
}

/** Resolves once the successor serves; the service must stop next. If it rejects, the service serves on. */
export async function handOver(link: Link, service: Service, stopping: AbortSignal): Promise<void> {
  const handover = new Handover(link, service);
  const onStop = () => handover.interrupt('the running gateway is stopping');
  if (stopping.aborted) onStop();
  stopping.addEventListener('abort', onStop);
  const finish = await handover
    .run()
    .catch((error) => handover.rollBack(error).then(() => Promise.reject(error)))
    .finally(() => stopping.removeEventListener('abort', onStop));
  await finish().catch((error) => log.warn(messageOf(error)));
}
