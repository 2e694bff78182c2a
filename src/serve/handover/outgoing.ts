import { Cleanup } from '../../../gateway/cleanup.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { libc } from '../../../native/libc.js';
import type { Gateway } from '../gateway.js';
import type { OpenVolume } from '../open-volume.js';
import type { ServedClient } from '../served-client.js';
import { seatOf } from '../single-writer.js';
import { describeStall } from '../volume-watch.js';
import type { ConnectionRecord, GatewayOffer, GatewayState, VolumeRecord } from './records.js';

const STALL_POLL_MS = 250;

type Clients = Pick<GatewayState, 'handshakes' | 'connections' | 'seats'>;

/**
 * A gateway's side of being replaced: `offer`, `settle`, `pauseClients`, `pauseVolumes`, and `finish`. Until that last
 * step it keeps every descriptor, and `resume` has it go on, even while a step has not returned.
 */
export class OutgoingGateway {
  /** They stay open for as long as the handover lasts. */
  readonly #held = new Map<OpenVolume, Promise<VolumeRecord>>();
  readonly #cleanup = new Cleanup();
  readonly #reserved = new Set<OpenVolume>();
  #isOver = false;

  constructor(private readonly gateway: Gateway) {}

  async offer(): Promise<GatewayOffer> {
    await this.gateway.volumes.checkNames();
    return {
      listeners: this.gateway.sockets.records,
      volumes: await this.#unlessWorkerStalls(() => this.#holdVolumes()),
    };
  }

  /** A step that may take long gives up early on a worker that cannot even begin it. */
  #unlessWorkerStalls<Result>(step: () => Promise<Result>): Promise<Result> {
    return Cleanup.always((cleanup) => {
      const stalled = new Promise<never>((_, reject) => {
        const check = async () => this.gateway.watch.hasSilentWorker && this.#refuseObstacles();
        const timer = setInterval(() => check().catch(reject), STALL_POLL_MS);
        cleanup.add(() => clearInterval(timer));
      });
      return Promise.race([step(), stalled]);
    });
  }

  #checkGoesOn(): void {
    if (this.#isOver) throw new BlockgateError(Errno.ECANCELED, 'the handover is over');
  }

  #refuseObstacles(): void {
    const { volumes, watch } = this.gateway;
    for (const [name, stall] of watch.stalls) {
      const cause = `the export "${name}" is stalled: ${describeStall(stall)}`;
      throw new BlockgateError(Errno.EBUSY, cause, 'Try again when its storage answers');
    }
    for (const { label, users, plan } of volumes.displaced) {
      if (users === 0 && !plan.hasOverlay) continue;
      const cause = `${label} was renamed, removed or replaced while in use, so no other process can find it`;
      const otherwise = plan.hasOverlay ? 'reload without that --snapshot' : 'wait until its clients have left';
      throw new BlockgateError(Errno.EBUSY, cause, `Give it its name back, or ${otherwise}`);
    }
  }

  /** Leaves out the volumes that are lost, or of which nothing would be missed. */
  #holdVolumes(): Promise<VolumeRecord[]> {
    this.#checkGoesOn();
    this.#refuseObstacles();
    for (const volume of this.#held.keys()) if (volume.isLost) this.#held.delete(volume);
    for (const volume of this.gateway.volumes.open) {
      const { users, plan } = volume;
      if (this.#held.has(volume) || (users === 0 && plan.readOnly && !plan.hasOverlay)) continue;
      this.gateway.volumes.use(plan);
      this.#cleanup.add(() => volume.release());
      this.#held.set(volume, this.#describe(volume));
    }
    return Promise.all([...this.#held].map(async ([volume, record]) => ({ ...(await record), ...namesOf(volume) })));
  }

  async #describe(volume: OpenVolume): Promise<VolumeRecord> {
    const { id, label, identity, plan, worker } = volume;
    const fd = await worker.rpc.call('shareClaim', id);
    if (fd !== undefined) this.#untilOver(() => libc.close(fd));
    const overlayOf = plan.hasOverlay ? plan.exportName : undefined;
    const claim = fd === undefined ? undefined : { fd };
    return { id, source: label, identity, readOnly: plan.readOnly, overlayOf, claim, ...namesOf(volume) };
  }

  #untilOver(undo: () => unknown): void {
    this.#cleanup.add(undo);
    if (this.#isOver) void this.#end();
  }

  /** Does all that can be done while clients are still served. */
  async settle(): Promise<void> {
    const { volumes } = this.gateway;
    await volumes.stopRetrying();
    await this.#unlessWorkerStalls(async () => {
      await this.#holdVolumes();
      await this.#forEachVolume(({ worker, id }) => worker.rpc.call('settleVolume', id));
    });
    await this.#reserveLocks();
  }

  async #reserveLocks(): Promise<void> {
    await this.#forEachVolume(async (volume) => {
      if (this.#reserved.has(volume)) return;
      this.#reserved.add(volume);
      this.#untilOver(await volume.reserveLock());
    });
  }

  #forEachVolume<Result>(step: (volume: OpenVolume) => Promise<Result>): Promise<Result[]> {
    this.#checkGoesOn();
    const explained = (volume: OpenVolume) =>
      step(volume).catch((error) => {
        throw new BlockgateError(errnoOf(error), `${volume.label}: ${messageOf(error)}`);
      });
    return Promise.all([...this.#held.keys()].map(explained));
  }

  /** Resolves once no request of an NBD client is running. */
  async pauseClients(): Promise<Clients> {
    this.#checkGoesOn();
    const { sockets, workers } = this.gateway;
    sockets.pause();
    const clients = [...this.gateway.clients];
    const result: Clients = { handshakes: [], connections: [], seats: [] };
    for (const client of clients) {
      const record = client.pause();
      if (record !== undefined) result.handshakes.push(record);
    }
    const records = new Map<ServedClient, ConnectionRecord | undefined>();
    const served = clients.filter((client) => client.isServed && !client.assignment?.volume.isLost);
    await Promise.all(
      workers.running.map(async (worker) => {
        const own = served.filter(({ assignment }) => assignment?.volume.worker === worker);
        const streams = await worker.rpc.call(
          'pauseConnections',
          own.map(({ socket }) => socket.fd),
        );
        for (const [index, client] of own.entries()) records.set(client, client.recordWith(streams[index]));
      }),
    );
    // In the order of their arrival, which decides between writers.
    for (const client of served) {
      const [record, seat] = [records.get(client), seatOf(client)];
      if (record !== undefined) result.connections.push(record);
      if (client.isEncrypted && seat !== undefined) result.seats.push(seat);
    }
    return result;
  }

  /** For when no request is running. Resolves once the successor may open every volume. */
  async pauseVolumes(): Promise<Pick<GatewayState, 'volumes' | 'losses'>> {
    this.#checkGoesOn();
    const { volumes } = this.gateway;
    await volumes.pause();
    const records = await this.#holdVolumes();
    await this.#reserveLocks();
    const states = await this.#forEachVolume(async ({ worker, id }) => ({
      ...(records.find((record) => record.id === id) as VolumeRecord),
      state: await worker.rpc.call('pauseVolume', id),
    }));
    return { volumes: states, losses: volumes.losses };
  }

  /** Serves again at once. Resolves when the volumes that were given up are back, or lost. */
  async resume(): Promise<void> {
    this.#isOver = true;
    await this.gateway.resume();
    await this.#end();
  }

  /** The successor serves. It has these clients and volumes. The gateway must stop next. */
  async finish(takenFds: Set<number>, takenVolumeIds: number[]): Promise<void> {
    this.#isOver = true;
    const { sockets, clients, volumes, workers } = this.gateway;
    sockets.leave();
    volumes.leave(takenVolumeIds);
    for (const client of clients) client.leave(takenFds.has(client.socket.fd) ? 'abandon' : 'retire');
    for (const worker of workers.running) worker.rpc.notify('abandonVolumes');
    await this.#end();
  }

  #end(): Promise<void> {
    return this.#cleanup.run().catch((error) => log.warn(messageOf(error)));
  }
}

function namesOf({ plan, stats }: OpenVolume): Pick<VolumeRecord, 'exportNames'> {
  return { exportNames: [...new Set([plan.exportName, ...stats.keys()])] };
}
