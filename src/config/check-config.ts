import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { BlockgateError, Errno, errnoOf, messageOf, systemError } from '../../native/errors.js';
import { listMembers } from '../pools/members.js';
import { openPool } from '../pools/open-pool.js';
import { rebuiltDeviceSpec } from '../recovery/rebuilt-source.js';
import { isPool, prefixOf } from '../serve/catalog.js';
import { checkGatewayConfig } from '../serve/gateway.js';
import type { GatewayConfig } from '../serve/gateway-config.js';
import { formatAddress } from '../serve/listen.js';
import { formatSource, type Source } from '../source.js';

async function checkExists(source: Source): Promise<unknown> {
  if (source.kind === 'pool') return listMembers(source.pool);
  if (source.kind === 'rebuilt') return rebuiltDeviceSpec(source);
  if (source.pool.backend !== 'dir') {
    if (await openPool(source.pool).has(source)) return undefined;
    throw new BlockgateError(
      Errno.ENOENT,
      `${formatSource(source)} does not exist`,
      '`blockgate vol list` shows what does',
    );
  }
  const path = join(source.pool.path, source.volume);
  const stats = await stat(path).catch((error) => Promise.reject(systemError(errnoOf(error), `find ${path}`)));
  if (stats.isFile() || stats.isBlockDevice()) return undefined;
  throw new BlockgateError(Errno.EINVAL, `${path} is neither a file nor a block device`, 'End a folder with a slash');
}

/**
 * Throws for whatever would keep `config` from starting, as far as that shows beside a running gateway: it opens
 * no volume and no socket. Storage that does not answer is no fault of the configuration, and goes to `onUnreachable`.
 */
export async function checkConfig(config: GatewayConfig, onUnreachable: (message: string) => void): Promise<void> {
  await checkGatewayConfig(config);
  for (const { name, source } of config.exports) {
    await checkExists(source).catch((error) => {
      const message = `the export "${name}": ${messageOf(error)}`;
      if (errnoOf(error) !== Errno.ETIMEDOUT) throw new BlockgateError(errnoOf(error), message);
      onUnreachable(message);
    });
  }
}

export function describeConfig({ exports, listeners }: GatewayConfig): string {
  const names = exports.map((config) => JSON.stringify(isPool(config) ? `${prefixOf(config)}*` : config.name));
  return `It serves ${names.join(', ') || 'nothing'} on ${listeners.map(formatAddress).join(', ')}.`;
}
