/** Finding the gateway that is to be replaced. */
import { setTimeout as sleep } from 'node:timers/promises';
import { withDeadline } from '../../../gateway/deadline.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { findControlSockets } from '../../monitor/control-sockets.js';
import type { ListenAddress } from '../../serve/gateway-config.js';
import { resolveHost } from '../../serve/listen.js';
import type { ServiceConfig } from '../config/service-config.js';
import { Link } from './link.js';
import { HANDOVER_VERSION, type Message } from './messages.js';

/** A gateway that starts its own successor names its socket in this. */
export const PREDECESSOR_VARIABLE = 'BLOCKGATE_PREDECESSOR';
const GREETING_PATIENCE_MS = 10_000;
const POLL_MS = 50;
const WILDCARDS = ['0.0.0.0', '::'];

export interface Predecessor {
  link: Link;
  greeting: Message<'greeting'>;
}

const isGateway = (outcome: Predecessor | Error | undefined): outcome is Predecessor =>
  outcome !== undefined && !(outcome instanceof Error);

export async function greet(path: string): Promise<Predecessor> {
  const link = await Link.connect(path);
  try {
    await link.send('hello', { versions: [HANDOVER_VERSION] });
    const silence = () =>
      new BlockgateError(Errno.ETIMEDOUT, `it does not answer within ${GREETING_PATIENCE_MS / 1000} s`);
    return { link, greeting: await withDeadline(link.receive('greeting'), GREETING_PATIENCE_MS, silence) };
  } catch (error) {
    link.close();
    throw new BlockgateError(
      Errno.EPERM,
      `the gateway with process id ${link.peer.pid} cannot be replaced: ${messageOf(error)}`,
    );
  }
}

/** For each socket in the state folder: its gateway, why that cannot be replaced, or undefined if it is dead. */
export async function greetAll(): Promise<Promise<Predecessor | Error | undefined>[]> {
  const isDead = (error: unknown) => errnoOf(error) === Errno.ECONNREFUSED || errnoOf(error) === Errno.ENOENT;
  const paths = await findControlSockets('replace');
  return paths.map((path) => greet(path).catch((error: Error) => (isDead(error) ? undefined : error)));
}

/** Whether the two could not listen side by side. */
function collide(one: ListenAddress, other: ListenAddress): boolean {
  if ('path' in one && 'path' in other) return one.path === other.path;
  if (!('port' in one && 'port' in other) || one.port !== other.port) return false;
  return one.host === other.host || WILDCARDS.includes(one.host) || WILDCARDS.includes(other.host);
}

/** The running gateway that has one of the listeners of `config`, or its mount. */
export async function findPredecessor({ gateway, mount }: ServiceConfig): Promise<Predecessor | undefined> {
  const resolved = async (each: ListenAddress) =>
    'host' in each ? { ...each, host: await resolveHost(each.host) } : each;
  const wanted = await Promise.all(gateway.listeners.map(resolved));
  const isInTheWay = ({ addresses, mount: theirs }: Message<'greeting'>) =>
    addresses.some((address) => wanted.some((each) => collide(each, address))) ||
    (mount !== undefined && mount.directory === theirs?.directory);
  const greetings = await greetAll().catch((error: Error) => [Promise.resolve(error)]);
  const doubts: Error[] = [];
  // One that is stopped, and has nothing to do with this, must not hold it up.
  return new Promise((resolve) => {
    let found: Predecessor | undefined;
    const judge = (outcome: Predecessor | Error | undefined) => {
      if (outcome instanceof Error) doubts.push(outcome);
      else if (outcome !== undefined && found === undefined && isInTheWay(outcome.greeting)) found = outcome;
      else outcome?.link.close();
      if (found !== undefined) resolve(found);
    };
    void Promise.all(greetings.map((greeting) => greeting.then(judge))).then(() => {
      if (found === undefined) for (const { message } of doubts) log.warn(message);
      resolve(found);
    });
  });
}

/** A successor serves a moment before it can be found, as by the next command of a script. */
async function untilReachable(pid: number): Promise<void> {
  for (const giveUpAtMs = performance.now() + GREETING_PATIENCE_MS; performance.now() < giveUpAtMs; ) {
    const gateways = (await Promise.all(await greetAll())).filter(isGateway);
    for (const { link } of gateways) link.close();
    if (gateways.some(({ greeting }) => greeting.pid === pid)) return;
    await sleep(POLL_MS);
  }
}

/** Has a running gateway start its own successor. Resolves to the process ids of both once that one serves. */
export async function askToRespawn(pid: number | undefined): Promise<{ oldPid: number; newPid: number }> {
  const outcomes = await Promise.all(await greetAll());
  const gateways = outcomes.filter(isGateway);
  const doubt = outcomes.find((outcome) => outcome instanceof Error);
  const [chosen, ...others] = gateways.filter(({ link }) => pid === undefined || link.peer.pid === pid);
  if (doubt !== undefined && (chosen === undefined || pid === undefined)) throw doubt;
  if (chosen === undefined) {
    const cause = pid === undefined ? 'no gateway is running' : `no gateway has the process id ${pid}`;
    throw new BlockgateError(Errno.ESRCH, cause, 'See `blockgate status`, and check BLOCKGATE_STATE_DIR');
  }
  if (others.length > 0) {
    const pids = gateways.map(({ link }) => link.peer.pid).join(', ');
    throw new BlockgateError(Errno.EINVAL, `several gateways are running (${pids})`, 'Name one by its process id');
  }
  const { link } = chosen;
  try {
    await link.send('request', { action: 'respawn' });
    const { pid: newPid } = await link.receive('replaced');
    await untilReachable(newPid);
    return { oldPid: link.peer.pid, newPid };
  } catch (error) {
    throw new BlockgateError(errnoOf(error), `the gateway was not replaced: ${messageOf(error)}`);
  }
}
