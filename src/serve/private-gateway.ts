import type { NbdTarget } from '../sources/remote/nbd-uri.js';
import { Gateway } from './gateway.js';
import { EXPORT_DEFAULTS, type ExportConfig, GATEWAY_DEFAULTS } from './gateway-config.js';

/** A gateway that a command runs for itself, with one export. `path` must be in a folder that others cannot enter. */
export async function startPrivateGateway(
  served: Pick<ExportConfig, 'source'> & Partial<ExportConfig>,
  cacheSizeBytes: number,
  path: string,
): Promise<{ gateway: Gateway; nbd: NbdTarget }> {
  const exports = [{ ...EXPORT_DEFAULTS, ...served, name: '' }];
  const gateway = await Gateway.start({ ...GATEWAY_DEFAULTS, cacheSizeBytes, listeners: [{ path }], exports });
  return { gateway, nbd: { address: { path }, exportName: '' } };
}
