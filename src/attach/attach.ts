/** The life of one `attach`: it sets up a device or takes one over, keeps it, and lets go of it. */
import { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { describeFailure } from './bulletin.js';
import { Device, type Host } from './device.js';
import { type DeviceTerms, type DeviceWishes, isReadOnly, termsFor, usableBytes } from './device-terms.js';
import { Keeper, type KeeperPlan, kernelPatienceS } from './keeper.js';
import { devicePath } from './kernel.js';
import type { Link, Route } from './link.js';
import { Pulse } from './pulse.js';
import { Search } from './search.js';

export interface AttachPlan extends Omit<KeeperPlan, 'routes'>, DeviceWishes {
  /** Which device. Without it: the one that the same targets had before, or else a free one. */
  index: number | undefined;
  /** Whether a new device waits for its first server as for any later one. */
  waits: boolean;
  /** Called once it is known that there is work to do. `cleanup` runs when the device needs the routes no more. */
  openRoutes(cleanup: Cleanup): Promise<Route[]>;
}

/** If a disconnection takes longer, the kernel is waiting for room in the socket to say goodbye. */
const GOODBYE_MS = 1000;

const busy = (cause: string, remedy: string) => new BlockgateError(Errno.EBUSY, cause, remedy);

/** The device that an earlier run has left behind for this one. */
function findLeftDevice(host: Host, { index, targetsKey, readOnly }: AttachPlan): Device | undefined {
  if (index === undefined)
    return Device.all(host).find((device) => device.terms.targetsKey === targetsKey && !device.isDetached);
  const device = Device.at(host, index);
  const path = devicePath(index);
  if (device === undefined) {
    if (host.kernel.attribute(index, 'pid') === undefined) return undefined;
    throw busy(`${path} is in use by another program`, 'Choose another, or leave out --device');
  }
  if (device.isDetached) throw busy(`${path} was detached, but is still open`, 'Unmount it first');
  // Other targets may lead to the same volume, but only an identity can show that.
  const mayMatch = device.terms.identity !== undefined && (!readOnly || isReadOnly(device.terms));
  if (device.terms.targetsKey === targetsKey || mayMatch) return device;
  throw busy(`${path} was attached with other targets or options`, 'Repeat those, or detach it first');
}

function claim(device: Device, cleanup: Cleanup): void {
  const release = device.host.folder.claim(device.terms.token);
  if (release === undefined) {
    const cause = `${device.path} is attached already, by process ${device.record?.pid ?? '?'}`;
    throw busy(cause, 'Use it as it is, or detach it first');
  }
  cleanup.add(release);
}

/** Resolves to undefined if it is stopped first. */
async function findFirstLink(routes: Route[], plan: AttachPlan, stopping: AbortSignal): Promise<Link | undefined> {
  const pulse = new Pulse();
  const logged = new Map<Route, string>();
  const onFailure = (route: Route, error: unknown) => {
    const problem = describeFailure(route, error);
    if (plan.waits && logged.get(route) !== problem) log.warn(`waiting for ${problem}`);
    logged.set(route, problem);
    pulse.wake();
  };
  const search = new Search({ routes, check: (offer) => termsFor(offer, plan), onFailure, onFound: pulse.wake });
  try {
    for (; !stopping.aborted; await pulse.next()) {
      const link = search.take();
      if (link !== undefined) return link;
      if (!search.hasTriedAll || (plan.waits && pulse.awakeMs < plan.giveUpAfterS * 1000)) continue;
      const [error] = search.failures.values();
      if (routes.length === 1) throw error;
      const cause = `no server will do (${routes.map((route) => logged.get(route)).join('; ')})`;
      throw new BlockgateError(errnoOf(error), cause, 'Check the URIs, or add --wait');
    }
    return undefined;
  } finally {
    search.end();
  }
}

/** Two devices have a cache each, and a filesystem mounted on both is destroyed. */
function refuseSecondWriter(host: Host, terms: DeviceTerms): void {
  const writes = (each: DeviceTerms) => each.identity !== undefined && !isReadOnly(each);
  const isSame = ({ identity }: DeviceTerms) =>
    identity?.volume === terms.identity?.volume && identity?.epoch === terms.identity?.epoch;
  const twin = Device.all(host).find((device) => writes(device.terms) && isSame(device.terms) && !device.isDetached);
  if (twin === undefined || !writes(terms)) return;
  throw busy(`this volume is attached already, as ${twin.path}`, `To take that over, add --device ${twin.path}`);
}

function createDevice(host: Host, link: Link, plan: AttachPlan, claims: Cleanup): Promise<Device> {
  const terms = termsFor(link.offer, plan);
  const sizeBytes = usableBytes(terms, link.offer);
  refuseSecondWriter(host, terms);
  if (!link.isOpen) throw new BlockgateError(Errno.ECONNRESET, `${link.route.label} hung up at once`, 'See its log');
  if (sizeBytes < link.offer.sizeBytes)
    log.warn(`the export's last ${link.offer.sizeBytes - sizeBytes} bytes fill no block, and are left out`);
  if (isReadOnly(terms) && !plan.readOnly) log.warn('the server only allows reading, so the device is read-only');
  if (terms.identity === undefined) {
    log.warn(
      'the server gives no identity, so a reconnection cannot prove that it has the same volume and all its writes',
    );
  }
  claims.add(host.folder.claim(terms.token) as () => void);
  return Device.create(host, terms, {
    index: plan.index,
    fd: link.kernelFd,
    sizeBytes,
    patienceS: kernelPatienceS(plan),
  });
}

/** A device that is in use stays, so that this process can be restarted under a mounted filesystem. */
async function letGo(device: Device, link: Link | undefined): Promise<void> {
  if (device.isDetached) {
    const timer = setTimeout(() => link?.close(), GOODBYE_MS);
    await device.disconnect().finally(() => clearTimeout(timer));
  } else {
    const users = link === undefined ? ['it has no server to flush it to'] : await device.disconnectIfUnused();
    if (users.length > 0) {
      const meanwhile = link?.needsProcess === false ? 'Nothing reconnects it' : 'Its I/O waits';
      log.warn(`${device.path} stays attached: ${users.join(', ')}. ${meanwhile} until this command runs again`);
      return;
    }
  }
  log.info(`detached ${device.path}`);
}

/** Resolves when `stopping` has aborted or the device was detached. `onReady` gets its path once it works. */
export async function attach(
  host: Host,
  plan: AttachPlan,
  stopping: AbortSignal,
  onReady: (path: string) => void,
): Promise<void> {
  await host.kernel.driver();
  host.folder.create();
  host.folder.sweep(Device.all(host).map(({ terms }) => terms.token));
  // The claim outlasts the routes, so that whoever waits for it finds a source closed.
  const keep = async (claims: Cleanup, cleanup: Cleanup) => {
    let device = findLeftDevice(host, plan);
    if (device !== undefined) claim(device, claims);
    const routes = await plan.openRoutes(cleanup);
    let first: Link | undefined;
    if (device === undefined) {
      first = await findFirstLink(routes, plan, stopping);
      if (first === undefined) return;
      cleanup.add(() => first?.leave());
      device = await createDevice(host, first, plan, claims);
      await device.tune();
    } else {
      log.info(`taking over ${device.path}`);
    }
    const { path } = device;
    const keeper = new Keeper(device, { ...plan, routes });
    cleanup.add(() => keeper.link?.leave());
    await keeper.run(first, stopping, () => onReady(path));
    await letGo(device, keeper.link).catch((error) => {
      throw new BlockgateError(errnoOf(error), `${path} stays attached: ${messageOf(error)}`);
    });
  };
  await Cleanup.always((claims) => Cleanup.always((cleanup) => keep(claims, cleanup)));
}
