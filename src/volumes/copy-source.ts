/** Opens what a copy reads, and watches for writes that would tear the copy. */

import { stat } from 'node:fs/promises';
import type { DeviceSpec } from '../../gateway/backends/open-device.js';
import { baseOfSpec } from '../../gateway/backends/open-device.js';
import { type EarlierRun, RebuiltDevice } from '../../gateway/backends/rebuilt/rebuilt-device.js';
import type { Account } from '../../gateway/backends/rebuilt/survey.js';
import type { BlockDevice } from '../../gateway/device.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { WatchedDevice } from '../copy/watched-device.js';
import { onPath } from '../host/paths.js';
import { openPool } from '../pools/drivers/open-pool.js';
import { usePrepared } from '../pools/prepared-disk.js';
import { prepareDisk } from '../sources/prepare-disk.js';
import { baseOf, type DiskSource, formatSource } from '../sources/source.js';

export interface CopySource {
  device: BlockDevice;
  identity: string | undefined;
  /** Call it once all is read. Rejects if the source is known to have changed, unless the user was warned that it might. */
  confirmUnchanged(): Promise<void>;
  /** For an image that is rebuilt from its objects, once all is read. */
  account(earlier?: EarlierRun): Promise<Account | undefined>;
}

export function rebuiltDeviceIn(device: BlockDevice): RebuiltDevice | undefined {
  const opened = device instanceof WatchedDevice ? device.inner : device;
  return opened instanceof RebuiltDevice ? opened : undefined;
}

async function usersOf(stack: DiskSource): Promise<string[]> {
  const source = baseOf(stack);
  if (source.kind !== 'volume' || source.snapshot !== undefined) return [];
  return openPool(source.pool).users(source);
}

/** Only a file keeps a trace of every write. */
async function traceOf(spec: DeviceSpec): Promise<string | undefined> {
  if (spec.kind !== 'local' || spec.heldFd === undefined) return undefined;
  const stats = await onPath(spec.path, `examine ${spec.path}`, () =>
    stat(`/proc/self/fd/${spec.heldFd}`, { bigint: true }),
  );
  return stats.isFile() ? `${stats.size} ${stats.mtimeNs}` : undefined;
}

export async function withCopySource<Result>(
  source: DiskSource,
  use: (opened: CopySource) => Promise<Result>,
): Promise<Result> {
  const label = formatSource(source);
  const users = await usersOf(source).catch(() => []);
  if (users.length > 0)
    log.warn(`${label} is in use (${users.join(', ')}): if it is written meanwhile, the copy is torn`);
  const prepared = await prepareDisk(source, { readOnly: true });
  return usePrepared(prepared, async (device) => {
    const trace = await traceOf(baseOfSpec(prepared.spec));
    const confirmUnchanged = async () => {
      // Its last reads may have come from a snapshot that was being deleted.
      if (source.kind === 'derived') await device.refresh();
      if ((await traceOf(baseOfSpec(prepared.spec))) === trace) return;
      const cause = `${label} was written to while it was being copied, so the copy is torn`;
      if (users.length === 0) throw new BlockgateError(Errno.EBUSY, cause, 'Stop what writes to it, and copy it again');
      log.warn(cause);
    };
    const account = async (earlier?: EarlierRun) => rebuiltDeviceIn(device)?.account(earlier);
    return use({ device, identity: prepared.identity, confirmUnchanged, account });
  });
}
