/** Keeps a device supplied with a connection. */
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { alignDown } from '../../native/memory.js';
import { formatSize } from '../text/units.js';
import { Bulletin } from './bulletin.js';
import type { Device } from './device.js';
import { checkOffer, LostWrites, UnfitOffer } from './device-terms.js';
import type { Link, Route } from './link.js';
import { LinkWatch, type Standing } from './link-watch.js';
import { Pulse } from './pulse.js';
import { Search } from './search.js';

export interface KeeperPlan {
  routes: Route[];
  targetsKey: string;
  /** How long the device may be without a server. It may be infinite. */
  giveUpAfterS: number;
  /** Whether to reconnect when a server without an identity offers more bytes. */
  followsGrowth: boolean;
}

type State =
  /** The kernel may still have a connection from an earlier process. */
  { name: 'adopting'; search: Search } | { name: 'reconnecting'; search: Search } | Connected;

interface Connected {
  name: 'connected';
  link: Link;
  watch: LinkWatch;
  /** For a link to take this one's place. */
  rival?: { reason: Standing | 'grown'; search: Search } | undefined;
}

const DOUBTS: Record<Standing, string | undefined> = {
  sound: undefined,
  disowned: 'no longer offers the volume',
  silent: 'does not answer',
  unreachable: 'cannot be reached',
};
/** The kernel's own limit is for when this process is gone, so it must not come first. */
const KERNEL_GRACE_S = 5;
const FOR_EVER_S = 2 ** 31;
/** A server that accepts and then hangs up must not make it spin. */
const SHORTEST_LINK_MS = 400;
/** Time for the kernel to notice that a socket was closed just before the first offer of the next. */
const SECOND_OFFER_MS = 50;

export const kernelPatienceS = ({ giveUpAfterS }: Pick<KeeperPlan, 'giveUpAfterS'>) =>
  Math.min(giveUpAfterS + KERNEL_GRACE_S, FOR_EVER_S);

export class Keeper {
  #state: State | undefined;
  readonly #pulse = new Pulse();
  readonly #bulletin: Bulletin;
  /** When the device last had a server, by the pulse's clock. */
  #servedAtMs = 0;
  #shrunkToBytes: number | undefined;

  constructor(
    private readonly device: Device,
    private readonly plan: KeeperPlan,
  ) {
    this.#bulletin = new Bulletin(device, plan.routes);
  }

  /** Undefined while the device waits for one. */
  get link(): Link | undefined {
    return this.#state?.name === 'connected' && this.#state.link.isOpen ? this.#state.link : undefined;
  }

  /**
   * Runs until `stopping` aborts or the device is detached, and leaves the link as it is. Rejects if it gives up.
   * `first` is the link that the device was set up with. `onReady` is called once, when the device has a link.
   */
  async run(first: Link | undefined, stopping: AbortSignal, onReady: () => void): Promise<void> {
    stopping.addEventListener('abort', this.#pulse.wake);
    try {
      if (first === undefined) this.#seek('adopting');
      else this.#use(first);
      for (let isReady = false; !stopping.aborted && !this.device.isDetached; await this.#pulse.next()) {
        await this.#step(this.#state as State);
        if (isReady || this.link === undefined || this.device.isDetached) continue;
        isReady = true;
        onReady();
      }
    } finally {
      stopping.removeEventListener('abort', this.#pulse.wake);
      this.#endInquiries();
    }
  }

  #endInquiries(): void {
    const state = this.#state;
    if (state?.name === 'connected') state.watch.end();
    (state?.name === 'connected' ? state.rival : state)?.search.end();
  }

  #search(routes: Route[]): Search {
    const { device } = this;
    return new Search({
      routes,
      check: (offer) => checkOffer(device.terms, device.sizeBytes, offer),
      onFailure: (route, error) => this.#bulletin.failed(route, error),
      onFound: this.#pulse.wake,
    });
  }

  #seek(name: 'adopting' | 'reconnecting'): void {
    this.#endInquiries();
    this.#bulletin.reconnecting();
    this.#state = { name, search: this.#search(this.plan.routes) };
  }

  #use(link: Link): void {
    const { terms } = this.device;
    const mayAsk = terms.identity !== undefined || this.plan.followsGrowth;
    const usedAtMs = performance.now();
    this.#endInquiries();
    this.link?.close();
    link.onClose = () => performance.now() - usedAtMs > SHORTEST_LINK_MS && this.#pulse.wake();
    this.#state = { name: 'connected', link, watch: new LinkWatch(link, terms, mayAsk, this.#pulse.awakeMs) };
    this.#bulletin.connected(link);
  }

  async #step(state: State): Promise<void> {
    if (state.name !== 'connected') return this.#awaitLink(state);
    if (!state.link.isOpen) return this.#seek('reconnecting');
    const standing = state.watch.examine(this.device.activity, this.#pulse.awakeMs);
    this.#bulletin.standing(DOUBTS[standing]);
    const rival = this.#rivalFor(state, standing)?.take();
    if (rival !== undefined) return this.#switchTo(rival);
    if (standing === 'sound' || standing === 'disowned') this.#servedAtMs = this.#pulse.awakeMs;
    else if (this.#isOverdue) return this.#giveUp(`${state.link.route.label} ${DOUBTS[standing]}`);
    await this.#supply(state.link);
    if (standing === 'sound') await this.#followSize(state);
  }

  async #awaitLink({ name, search }: Exclude<State, Connected>): Promise<void> {
    const link = search.take();
    if (link !== undefined) {
      if (name === 'adopting') await this.device.resetInheritedSocket();
      await this.#switchTo(link);
      if (name === 'adopting') await this.device.tune();
      return;
    }
    const failures = search.hasTriedAll ? [...search.failures.values()] : [undefined];
    // Other targets than the device's own may be a mistake, which must cost it nothing.
    const isTrial = name === 'adopting' && this.plan.targetsKey !== this.device.terms.targetsKey;
    const isHopeless = failures.every((each) => each instanceof (isTrial ? UnfitOffer : LostWrites));
    if (!isHopeless && !this.#isOverdue) return;
    const reason = this.#bulletin.problems.join('; ') || 'no server answers';
    if (!isTrial && (name === 'reconnecting' || isHopeless || (await this.#isStuck()))) return this.#giveUp(reason);
    const cause = `cannot take over ${this.device.path}, which is left as it is (${reason})`;
    throw new BlockgateError(Errno.ESTALE, cause, 'Check the targets, or use `blockgate detach`');
  }

  /** Whether requests are waiting that only a disconnection will ever fail. */
  async #isStuck(): Promise<boolean> {
    const before = this.device.activity;
    for (const endMs = this.#pulse.awakeMs + 2000; before.inFlight > 0 && this.#pulse.awakeMs < endMs; )
      await this.#pulse.next();
    return before.inFlight > 0 && this.device.activity.answered === before.answered;
  }

  get #isOverdue(): boolean {
    return this.#pulse.awakeMs - this.#servedAtMs > this.plan.giveUpAfterS * 1000;
  }

  /** Searches for as long as there is a reason to leave the link. */
  #rivalFor(state: Connected, standing: Standing): Search | undefined {
    const { link, watch } = state;
    // Other servers hold a connection to the size that it began with.
    const isOutgrown = this.device.terms.identity === undefined && watch.sizeBytes > link.offer.sizeBytes;
    const reason = standing === 'sound' && isOutgrown ? 'grown' : standing;
    if (reason === (state.rival?.reason ?? 'sound')) return state.rival?.search;
    state.rival?.search.end();
    const others = this.plan.routes.filter((route) => route !== link.route);
    // A new connection to a server that is only slow would just repeat its work.
    const routes = { grown: [link.route], unreachable: [...others, link.route], silent: others, disowned: others };
    state.rival = reason === 'sound' ? undefined : { reason, search: this.#search(routes[reason]) };
    return state.rival?.search;
  }

  async #switchTo(link: Link): Promise<void> {
    this.#use(link);
    await this.#supply(link);
    setTimeout(this.#pulse.wake, SECOND_OFFER_MS);
  }

  /**
   * The kernel takes a socket only once it has found its last one dead, and does not say whether it has.
   * So it is offered the same one again at every beat, which changes nothing once it has it.
   */
  async #supply(link: Link): Promise<void> {
    if (!link.isOpen) return;
    try {
      await this.device.change({ fd: link.kernelFd, patienceS: kernelPatienceS(this.plan) });
    } catch (error) {
      // Somebody has disconnected it by other means.
      if (errnoOf(error) === Errno.EINVAL) this.device.markDetached();
      else log.error(messageOf(error));
    }
  }

  async #followSize({ link, watch }: Connected): Promise<void> {
    const { device } = this;
    const seenBytes = device.terms.identity === undefined ? link.offer.sizeBytes : watch.sizeBytes;
    const sizeBytes = alignDown(seenBytes, device.terms.blockBytes);
    if (sizeBytes < device.sizeBytes && sizeBytes !== this.#shrunkToBytes) {
      this.#shrunkToBytes = sizeBytes;
      log.error(`the volume of ${device.path} has shrunk to ${formatSize(sizeBytes)}, and I/O beyond that fails`);
    }
    // Since Linux 6.9 the driver waits here for the requests in flight, and takes no new socket meanwhile.
    if (sizeBytes <= device.sizeBytes || !link.isOpen || !watch.isMoving || device.isDetached) return;
    await device.change({ sizeBytes }).then(
      () => log.info(`${device.path} has grown to ${formatSize(sizeBytes)}`),
      (error) => log.error(messageOf(error)),
    );
  }

  async #giveUp(reason: string): Promise<never> {
    this.link?.close();
    await this.device.disconnect();
    const remedy = 'Its I/O fails from now on: unmount it, attach it again and check its filesystem';
    throw new BlockgateError(Errno.ENOTCONN, `gave up on ${this.device.path} (${reason})`, remedy);
  }
}
