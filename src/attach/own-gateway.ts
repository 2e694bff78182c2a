import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Cleanup } from '../../gateway/cleanup.js';
import type { ExportConfig } from '../serve/gateway-config.js';
import { removeDeadSocket } from '../serve/listen.js';
import { startPrivateGateway } from '../serve/private-gateway.js';
import { formatSource } from '../sources/source.js';
import type { Route } from './link.js';
import type { RunFolder } from './run-folder.js';

/** Serves a source in this process. The kernel gets a socket to one of its workers, as it would from any gateway. */
export async function serveSource(
  served: Pick<ExportConfig, 'source'> & Partial<ExportConfig>,
  cacheSizeBytes: number,
  folder: RunFolder,
  cleanup: Cleanup,
): Promise<Route> {
  const sockets = readdirSync(folder.path).filter((name) => name.endsWith('.sock'));
  await Promise.all(sockets.map((name) => removeDeadSocket(join(folder.path, name))));
  const path = join(folder.path, `${randomBytes(4).toString('hex')}.sock`);
  const { gateway, nbd } = await startPrivateGateway(served, cacheSizeBytes, path);
  cleanup.add(() => gateway.stop());
  return { label: formatSource(served.source), nbd, isOwn: true };
}
