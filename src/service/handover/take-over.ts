/** The new process's side of a handover. hand-over.ts tells where the point of no return is. */
import { Cleanup } from '../../../gateway/cleanup.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { startLogging } from '../../log/logging.js';
import { type GatewayMount, inheritMount, type MountOptions } from '../../mount/mount-gateway.js';
import { Gateway } from '../../serve/gateway.js';
import type { ListenAddress } from '../../serve/gateway-config.js';
import { IncomingGateway } from '../../serve/handover/incoming.js';
import { ListeningSocket } from '../../serve/listening-socket.js';
import type { ServiceConfig } from '../config/service-config.js';
import { Service, type ServiceParts } from '../service.js';
import { clientDescriptors, type Message } from './messages.js';
import { findPredecessor, greet, PREDECESSOR_VARIABLE, type Predecessor } from './predecessor.js';

/** A predecessor that is well gives up sooner than this. */
const PATIENCE_MS = 300_000;

export interface Startup {
  load(): Promise<ServiceConfig>;
  /** The listening sockets of a service manager, which `load` goes by. A predecessor's are added. */
  inherited: ListenAddress[];
  stopping: AbortSignal;
}

/** Whether the predecessor's mount is the one that is wanted. */
function wantsMount(own: MountOptions | undefined, theirs: MountOptions | undefined): boolean {
  if (own === undefined || own.directory !== theirs?.directory) return false;
  if (own.engine === theirs.engine && own.allowOther === theirs.allowOther) return true;
  const cause = `the engine and allow-other of the mount on ${own.directory} cannot change while it is mounted`;
  throw new BlockgateError(Errno.EINVAL, cause, 'Leave them as they are, or restart the gateway');
}

function takeMount(gateway: Gateway, incoming: IncomingGateway, options: MountOptions, { mount }: Message<'state'>) {
  const continues = (oldId: number, newId: number) =>
    gateway.volumes.open.some((volume) => volume.id === newId && incoming.continues(oldId, volume));
  return mount && inheritMount(gateway, options, mount, { hadVolume: (id) => incoming.hasVolume(id), continues });
}

/** Resolves once this process serves. If it rejects, the predecessor's clients have not been touched. */
async function succeed({ link, greeting }: Predecessor, { load, inherited, stopping }: Startup, undo: Cleanup) {
  await link.send('request', { action: 'hand-over' });
  const offer = await link.receive('offer');
  const managed = inherited.length > 0 ? [] : offer.listeners.filter(({ address }) => address === undefined);
  inherited.push(...managed.map(({ fd }) => ({ fd })));
  // Their numbers stand for them in the configuration, so they must not pass to anything else.
  link.keep(managed.map(({ fd }) => fd));
  const config = await load();
  if (config.logLevel !== undefined) startLogging(config.logLevel);
  const mountOptions = wantsMount(config.mount, greeting.mount) ? config.mount : undefined;

  const incoming = new IncomingGateway(offer);
  const gateway = await Gateway.start(config.gateway, incoming);
  undo.add(() => incoming.withdraw().then(() => gateway.stopUnused()));
  const http = config.http && (await ListeningSocket.open(config.http.address, offer.http && [offer.http]));
  undo.add(() => http?.close());
  await link.send('prepared', {});

  const state = await link.receive('state');
  const takenFds = new Set<number>();
  await incoming.inherit(state.gateway, (fd) => {
    takenFds.add(fd);
    link.keep([fd]);
  });
  const mount: GatewayMount | undefined = mountOptions && (await takeMount(gateway, incoming, mountOptions, state));
  undo.add(() => mount?.abandon());
  const clients = clientDescriptors(state).flatMap((fd, place) => (takenFds.has(fd) ? place : []));
  await link.send('accepted', { clients, volumes: incoming.adoptedIds, hasMount: mount !== undefined });
  stopping.throwIfAborted();
  await link.send('commit', {});
  return { config, incoming, parts: { gateway, http, mount } satisfies ServiceParts, clientCount: clients.length };
}

async function replace(predecessor: Predecessor, startup: Startup): Promise<Service> {
  const { link } = predecessor;
  const { pid } = link.peer;
  const timeout = AbortSignal.timeout(PATIENCE_MS);
  // Not a close: the descriptors that it has received may be in use.
  const interrupt = () => link.stopListening();
  for (const signal of [startup.stopping, timeout]) signal.addEventListener('abort', interrupt);
  const { config, incoming, parts, clientCount } = await Cleanup.onFailure(async (undo) => {
    try {
      startup.stopping.throwIfAborted();
      return await succeed(predecessor, startup, undo);
    } catch (error) {
      const lateness = timeout.aborted ? `the handover took over ${PATIENCE_MS / 1000} s` : undefined;
      const reason = startup.stopping.aborted ? 'the new process was told to stop' : (lateness ?? messageOf(error));
      await link.refuse(reason);
      throw new BlockgateError(errnoOf(error), `cannot replace the gateway with process id ${pid}: ${reason}`);
    }
  });
  incoming.begin();
  link.close();
  log.info(`replaced process ${pid}`, { clients: clientCount });
  return Service.around(parts, config);
}

/** Takes over from the running gateway that is in the way of this one, or else just starts. */
export async function startReplacing(startup: Startup): Promise<Service> {
  const namedPath = process.env[PREDECESSOR_VARIABLE];
  delete process.env[PREDECESSOR_VARIABLE];
  if (namedPath) return replace(await greet(namedPath), startup);
  const config = await startup.load();
  const predecessor = await findPredecessor(config);
  if (predecessor !== undefined) return replace(predecessor, startup);
  log.info('there is no gateway to replace');
  return Service.start(config);
}
