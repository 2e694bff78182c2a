import { formatAddress } from '../serve/listen.js';
import { readDocument } from '../service/config/document.js';
import { buildServiceConfig } from '../service/config/service-config.js';
import { Service } from '../service/service.js';
import type { GatewayOptions, RunningGateway } from './types.js';

function configOf(options: GatewayOptions) {
  const document = readDocument(options, { directory: process.cwd(), spell: (key) => key, locate: () => 'options' });
  return buildServiceConfig({ sources: [], flags: {} }, document);
}

/** Resolves once the gateway listens. It handles no signal, and keeps the process alive until it is stopped. */
export async function startGateway(options: GatewayOptions): Promise<RunningGateway> {
  const service = await Service.start(await configOf(options));
  return {
    get addresses() {
      return service.gateway.addresses.map(formatAddress);
    },
    httpAddress: service.httpAddress && formatAddress(service.httpAddress),
    reload: (changed) => service.reload(() => configOf(changed)),
    stop: () => service.stop(),
  };
}
