import { isDeepStrictEqual } from 'node:util';
import { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, errnoOf, messageOf } from '../../native/errors.js';
import { startLogging } from '../log/logging.js';
import { newControlSocketPath } from '../monitor/control-sockets.js';
import { mayWatch } from '../monitor/http-access.js';
import { type MonitorServer, serveMonitor } from '../monitor/http-server.js';
import { Monitor } from '../monitor/monitor.js';
import type { GatewayMount, MountOptions } from '../mount/mount-gateway.js';
import { Gateway } from '../serve/gateway.js';
import type { ListenAddress } from '../serve/gateway-config.js';
import { formatAddress } from '../serve/listen.js';
import { ListeningSocket } from '../serve/listening-socket.js';
import type { ServiceConfig } from './config/service-config.js';

/** What a service is built around. It makes what is absent and wanted. */
export interface ServiceParts {
  gateway: Gateway;
  http?: ListeningSocket | undefined;
  mount?: GatewayMount | undefined;
}

/** A gateway with what runs beside it: its monitor and its mount. */
export class Service {
  readonly gateway: Gateway;
  http: MonitorServer | undefined;
  mount: GatewayMount | undefined;
  readonly #monitor: Monitor;
  readonly #cleanup = new Cleanup();
  #control: MonitorServer | undefined;
  #httpAllow: string[] | undefined;
  #changes: Promise<unknown> = Promise.resolve();
  #stopped: Promise<void> | undefined;

  static async start(config: ServiceConfig): Promise<Service> {
    if (config.logLevel !== undefined) startLogging(config.logLevel);
    const service = new Service({ gateway: await Gateway.start(config.gateway) }, config);
    return Cleanup.onFailure(async (cleanup) => {
      cleanup.add(() => service.#cleanup.run());
      await service.#startWatching(config.http && (await ListeningSocket.open(config.http.address)));
      await service.#mount();
      return service.#announce();
    });
  }

  /** For parts that were taken over, and have clients: a mount that fails is no reason to end. */
  static async around(parts: ServiceParts, config: ServiceConfig): Promise<Service> {
    const service = new Service(parts, config);
    await service.#startWatching(parts.http);
    await service.#mount().catch((error) => service.#noteMountTrouble(messageOf(error)));
    return service.#announce();
  }

  private constructor(
    { gateway, mount }: ServiceParts,
    private readonly initial: ServiceConfig,
  ) {
    this.gateway = gateway;
    this.mount = mount;
    this.#httpAllow = initial.http?.allow;
    this.#monitor = new Monitor(gateway);
    // The monitor goes last, so that it can be asked while a stop takes its time.
    this.#cleanup.add(() => this.stopWatching());
    this.#cleanup.add(() => gateway.stop());
    this.#cleanup.add(() => this.mount?.unmount());
  }

  get httpAddress(): ListenAddress | undefined {
    return this.http?.socket.bound;
  }

  get mountOptions(): MountOptions | undefined {
    return this.mount && this.initial.mount;
  }

  async #startWatching(httpSocket: ListeningSocket | undefined): Promise<void> {
    const admits = (peerAddress: string | undefined) => mayWatch(this.gateway.config, this.#httpAllow, peerAddress);
    this.http = httpSocket && serveMonitor(this.#monitor, httpSocket, admits);
    if (httpSocket !== undefined) log.info(`monitoring on http://${formatAddress(httpSocket.bound)}`);
    try {
      const socket = await ListeningSocket.open({ path: await newControlSocketPath() });
      this.#control = serveMonitor(this.#monitor, socket, () => true);
    } catch (error) {
      log.warn(`\`blockgate status\` will not find this gateway: ${messageOf(error)}`);
    }
  }

  stopWatching(): void {
    this.http?.close();
    this.#control?.close();
    this.#monitor.stop();
  }

  async #mount(): Promise<void> {
    const options = this.initial.mount;
    if (options === undefined) return;
    this.mount ??= await (await import('../mount/mount-gateway.js')).mountGateway(this.gateway, options);
    void this.mount.ended.then(() =>
      this.#noteMountTrouble(`${options.directory} is no longer mounted. Restart the gateway to mount it again`),
    );
  }

  #noteMountTrouble(reason: string): void {
    this.#monitor.notices.set('mount', { status: 'warn', reason });
    log.warn(reason);
  }

  #announce(): this {
    this.gateway.watch.checkSizes();
    for (const address of this.gateway.addresses) log.info(`listening on ${formatAddress(address)}`);
    return this;
  }

  /** Reloads and handovers take turns. */
  inTurn(change: () => Promise<void>): Promise<void> {
    const changed = this.#changes.then(change);
    this.#changes = changed.catch(() => {});
    return changed;
  }

  /** Changes to what `load` gives, after the reloads asked for earlier. If it rejects, nothing has changed. */
  reload(load: () => Promise<ServiceConfig>): Promise<void> {
    return this.inTurn(async () => {
      try {
        await this.#apply(await load());
        this.#monitor.notices.delete('reload');
      } catch (error) {
        const reason = `reload failed, so the running configuration stays: ${messageOf(error)}`;
        this.#monitor.notices.set('reload', { status: 'warn', reason });
        throw new BlockgateError(errnoOf(error), reason);
      }
    });
  }

  async #apply(config: ServiceConfig): Promise<void> {
    await this.gateway.reload(config.gateway);
    this.gateway.watch.checkSizes();
    this.#httpAllow = config.http?.allow;
    if (config.logLevel !== undefined) startLogging(config.logLevel);
    const fixedPart = ({ http, mount }: ServiceConfig) => [http?.address, mount];
    if (!isDeepStrictEqual(fixedPart(config), fixedPart(this.initial)))
      log.warn('the HTTP address and the mount change only at a restart');
  }

  /** Unmounts, and then stops the gateway. Rejects if a volume could not be flushed. */
  stop(): Promise<void> {
    this.gateway.expectStop();
    this.#stopped ??= this.#cleanup.run();
    return this.#stopped;
  }
}
