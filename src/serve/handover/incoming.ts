import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { formatSource } from '../../sources/source.js';
import type { Catalog, Export, VolumePlan } from '../catalog.js';
import type { Gateway, Inheritance } from '../gateway.js';
import type { ListenerRecord } from '../listening-socket.js';
import { OpenVolume } from '../open-volume.js';
import { ServedClient } from '../served-client.js';
import type { ConnectionRecord, GatewayOffer, GatewayState, VolumeRecord } from './records.js';

function opensTheSame(plan: VolumePlan, { source, readOnly, overlayOf }: VolumeRecord): boolean {
  const ownOverlay = plan.hasOverlay ? plan.exportName : undefined;
  return formatSource(plan.source) === source && plan.readOnly === readOnly && ownOverlay === overlayOf;
}

/**
 * A gateway's side of replacing another: `prepare` while that still serves, `inherit` while it stands still, and
 * `begin`. Until that last step it touches no client's socket and writes to no volume.
 */
export class IncomingGateway implements Inheritance {
  readonly listeners: ListenerRecord[];
  #gateway!: Gateway;
  #catalog!: Catalog;
  /** What each name means under the new configuration. */
  readonly #exports = new Map<string, Promise<Export | undefined>>();
  /** By the predecessor's numbers, as are the next two. */
  readonly #records = new Map<number, VolumeRecord>();
  /** Undefined for a volume that the new configuration does not open in the same way. */
  readonly #heirs = new Map<number, Promise<OpenVolume | undefined>>();
  readonly #adopted = new Map<number, OpenVolume>();
  readonly #planKeys = new Set<string>();

  constructor(private readonly offer: GatewayOffer) {
    this.listeners = offer.listeners;
  }

  async prepare(gateway: Gateway, catalog: Catalog): Promise<ReadonlySet<string>> {
    this.#gateway = gateway;
    this.#catalog = catalog;
    await Promise.all(this.offer.volumes.map((record) => this.#heirOf(record)));
    return this.#planKeys;
  }

  #find(name: string): Promise<Export | undefined> {
    const found = this.#exports.get(name) ?? this.#catalog.find(name);
    this.#exports.set(name, found);
    return found;
  }

  #heirOf(record: VolumeRecord): Promise<OpenVolume | undefined> {
    const heir = this.#heirs.get(record.id) ?? this.#prepareHeir(record);
    this.#heirs.set(record.id, heir);
    return heir;
  }

  async #prepareHeir(record: VolumeRecord): Promise<OpenVolume | undefined> {
    const named = await Promise.all(record.exportNames.map((name) => this.#find(name)));
    const plans = [...named, ...this.#catalog.fixed].flatMap((each) => each?.plan ?? []);
    const plan = plans.find((each) => opensTheSame(each, record));
    const { volumes, workers } = this.#gateway;
    if (plan === undefined || this.#planKeys.has(plan.key) || volumes.isOpen(plan)) return undefined;
    this.#planKeys.add(plan.key);
    const volume = await OpenVolume.place(plan, workers);
    await volume.prepareToInherit(record.identity, record.claim?.fd);
    return volume;
  }

  /** `onTaken` hears of each client's descriptor that is this gateway's to close from then on. */
  async inherit(state: GatewayState, onTaken: (fd: number) => void): Promise<void> {
    const gateway = this.#gateway;
    const { volumes } = gateway;
    for (const record of state.volumes) this.#records.set(record.id, record);
    // The predecessor has lost these since it offered them.
    for (const [id, heir] of this.#heirs) {
      const volume = this.#records.has(id) ? undefined : await heir;
      await volume?.close();
      if (volume !== undefined) this.#planKeys.delete(volume.plan.key);
    }
    for (const loss of state.losses) volumes.inheritedLosses.add(loss);
    await Promise.all(state.volumes.map((record) => this.#inheritVolume(record)));
    await Promise.all(volumes.open.map((volume) => volumes.inheritedLosses.passTo(volume)));
    gateway.seats.keep(state.seats);

    for (const record of state.connections) {
      const objection = await this.#inheritConnection(record);
      if (objection === undefined) onTaken(record.socket.fd);
      else
        log.info(`a client is not taken over: ${objection}`, {
          client: record.socket.label,
          export: record.exportName,
        });
    }
    for (const { socket, transcript } of state.handshakes) {
      const client = new ServedClient(socket, gateway, transcript);
      client.pause();
      gateway.track(client, client.run());
      client.review();
      onTaken(socket.fd);
    }
    // Whatever could fail in a worker has done so by now.
    await Promise.all(gateway.workers.running.map(({ rpc }) => rpc.call('ping')));
    for (const { lossReason } of this.#adopted.values())
      if (lossReason) throw new BlockgateError(Errno.EIO, lossReason);
  }

  async #inheritVolume(record: GatewayState['volumes'][number]): Promise<void> {
    const { volumes } = this.#gateway;
    const volume = await this.#heirOf(record);
    if (volume === undefined) {
      const { source, identity, overlayOf, state } = record;
      if (state.overlay?.changedRanges.length)
        log.warn(
          `the writes to the --snapshot "${overlayOf}" are dropped, since no export has that name and ${source} now`,
        );
      return volumes.inheritedLosses.add({ source, identity, lostBytes: state.lostBytes, flushDuty: state.flushDuty });
    }
    await volume.inherit(record.state);
    const isFixed = this.#catalog.fixed.some(({ plan }) => plan.key === volume.plan.key);
    await volumes.adopt(volume, isFixed);
    volumes.use(volume.plan);
    this.#adopted.set(record.id, volume);
  }

  /** The predecessor's numbers of the volumes that this gateway goes on with. */
  get adoptedIds(): number[] {
    return [...this.#adopted.keys()];
  }

  /** Whether the predecessor had a volume of that number, and it was not lost. */
  hasVolume(oldId: number): boolean {
    return this.#records.has(oldId);
  }

  /** Whether a user of the predecessor's volume finds the same bytes in this one, and its writes the same fate. */
  continues(oldId: number, volume: OpenVolume): boolean {
    const record = this.#records.get(oldId);
    if (record === undefined) return false;
    if (record.overlayOf !== undefined || volume.plan.hasOverlay) return this.#adopted.get(oldId) === volume;
    return record.identity === volume.identity && (record.identity !== undefined || record.source === volume.label);
  }

  /** Resolves to why not, unless the client is taken. */
  async #inheritConnection(record: ConnectionRecord): Promise<string | undefined> {
    const gateway = this.#gateway;
    const served = await this.#find(record.exportName);
    if (served === undefined) return 'its export was removed';
    if (!this.hasVolume(record.volumeId)) return 'its volume is lost or closing';
    const volume = gateway.volumes.use(served.plan) ?? (await gateway.volumes.acquire(served.plan));
    if (!this.continues(record.volumeId, volume)) {
      volume.release();
      return 'its export is another volume now';
    }
    const client = new ServedClient(record.socket, gateway);
    const objection = client.admit({ served, volume, readOnly: record.session.readOnly });
    if (objection !== undefined) return objection;
    gateway.track(client, client.goOnWith(record));
    return undefined;
  }

  /** From here on it serves. */
  begin(): void {
    const gateway = this.#gateway;
    gateway.sockets.own(this.listeners);
    void gateway.resume();
    this.#releaseAdopted();
    for (const { plan } of this.#catalog.fixed) gateway.volumes.keepOpenIfClosed(plan);
  }

  #releaseAdopted(): void {
    for (const volume of this.#adopted.values()) volume.release();
  }

  /** In place of `begin`: leaves the clients to the predecessor, and gives the volumes up. */
  async withdraw(): Promise<void> {
    for (const client of this.#gateway?.clients ?? []) client.leave('abandon');
    this.#releaseAdopted();
    const adopted = new Set(this.#adopted.values());
    const closeUnadopted = async (heir: Promise<OpenVolume | undefined>) => {
      const volume = await heir;
      if (volume !== undefined && !adopted.has(volume)) await volume.close();
    };
    await Promise.allSettled([...this.#heirs.values()].map(closeUnadopted));
  }
}
