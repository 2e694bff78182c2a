import { isDeepStrictEqual } from 'node:util';
import { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, errnoOf, messageOf } from '../../native/errors.js';
import { startLogging } from '../log/logging.js';
import { newControlSocketPath } from '../monitor/control-sockets.js';
import { mayWatch } from '../monitor/http-access.js';
import { serveMonitor } from '../monitor/http-server.js';
import { Monitor } from '../monitor/monitor.js';
import { Gateway } from '../serve/gateway.js';
import type { ListenAddress } from '../serve/gateway-config.js';
import { formatAddress } from '../serve/listen.js';
import type { ServiceConfig } from './config/service-config.js';

/** A gateway with what runs beside it: its monitor and its mount. */
export class Service {
  httpAddress: ListenAddress | undefined;
  readonly #monitor: Monitor;
  #httpAllow: string[] | undefined;
  #reloads: Promise<unknown> = Promise.resolve();
  #stopped: Promise<void> | undefined;

  static start(config: ServiceConfig): Promise<Service> {
    if (config.logLevel !== undefined) startLogging(config.logLevel);
    return Cleanup.onFailure(async (cleanup) => {
      const gateway = await Gateway.start(config.gateway);
      // The monitor goes last, so that it can be asked while a stop takes its time.
      const monitoring = new Cleanup();
      cleanup.add(() => monitoring.run());
      cleanup.add(() => gateway.stop());
      const service = new Service(gateway, config, cleanup);
      await service.#startWatching(monitoring);
      await service.#mount();
      gateway.watch.checkSizes();
      for (const address of gateway.addresses) log.info(`listening on ${formatAddress(address)}`);
      return service;
    });
  }

  private constructor(
    readonly gateway: Gateway,
    private readonly initial: ServiceConfig,
    private readonly cleanup: Cleanup,
  ) {
    this.#httpAllow = initial.http?.allow;
    this.#monitor = new Monitor(gateway);
  }

  async #startWatching(cleanup: Cleanup): Promise<void> {
    const { gateway, initial } = this;
    cleanup.add(() => this.#monitor.stop());
    try {
      const control = await serveMonitor(this.#monitor, { path: await newControlSocketPath() }, () => true);
      cleanup.add(control.close);
    } catch (error) {
      log.warn(`\`blockgate status\` will not find this gateway: ${messageOf(error)}`);
    }
    if (initial.http === undefined) return;
    const admits = (peerAddress: string | undefined) => mayWatch(gateway.config, this.#httpAllow, peerAddress);
    const server = await serveMonitor(this.#monitor, initial.http.address, admits);
    cleanup.add(server.close);
    this.httpAddress = server.address;
    log.info(`monitoring on http://${formatAddress(server.address)}`);
  }

  async #mount(): Promise<void> {
    const options = this.initial.mount;
    if (options === undefined) return;
    const { mountGateway } = await import('../mount/mount-gateway.js');
    const mount = await mountGateway(this.gateway, options);
    this.cleanup.add(() => mount.unmount());
    void mount.ended.then(() => {
      const reason = `${options.directory} is no longer mounted. Restart the gateway to mount it again`;
      this.#monitor.notices.set('mount', { status: 'warn', reason });
      log.warn(reason);
    });
  }

  /** Changes to what `load` gives, after the reloads asked for earlier. If it rejects, nothing has changed. */
  reload(load: () => Promise<ServiceConfig>): Promise<void> {
    const reloaded = this.#reloads.then(async () => {
      try {
        await this.#apply(await load());
        this.#monitor.notices.delete('reload');
      } catch (error) {
        const reason = `reload failed, so the running configuration stays: ${messageOf(error)}`;
        this.#monitor.notices.set('reload', { status: 'warn', reason });
        throw new BlockgateError(errnoOf(error), reason);
      }
    });
    this.#reloads = reloaded.catch(() => {});
    return reloaded;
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
    this.#stopped ??= this.cleanup.run();
    return this.#stopped;
  }
}
