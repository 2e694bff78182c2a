import { setTimeout as sleep } from 'node:timers/promises';
import { baseOfSpec, type DeviceSpec, openDevice } from '../../gateway/backends/open-device.js';
import type { Fencing } from '../../gateway/backends/rbd/exclusive-lock.js';
import { Cleanup } from '../../gateway/cleanup.js';
import type { BlockDevice } from '../../gateway/device.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { useWatched } from '../copy/watched-device.js';

/** The backend's tools may be waiting for the same disk. */
const STALL_DIAGNOSIS_MS = 4000;

export interface PrepareOptions {
  /** Snapshots and the like are read-only whatever this says. */
  readOnly: boolean;
  direct?: boolean | undefined;
  fencing?: Fencing | undefined;
}

/** A volume made ready for opening, such as an activated LV. */
export interface PreparedDisk {
  /** It opens the volume that was prepared or fails, whatever its name has come to mean. */
  spec: DeviceSpec;
  /** What `Pool.identify` said of that volume, or of the one at the bottom of a stack. Absent for a disk that is in no pool. */
  identity?: string | undefined;
  /** The smallest aligned range that zeroing can free. Absent if zeroing frees nothing. */
  holeBytes?: number | undefined;
  /** Puts things back as they were. Call it after the device is closed. */
  release(): Promise<void>;
  /** What the backend knows of why I/O fails, such as a full thin pool. It may be asked after `release`. */
  diagnose?(): Promise<string | undefined>;
}

async function explained(error: unknown, diagnose: () => Promise<string | undefined>): Promise<unknown> {
  const errno = errnoOf(error);
  // A full thin pool holds writes back for a minute before it fails them.
  const isStall = errno === Errno.ETIMEDOUT;
  if (!(isStall || errno === Errno.EIO || errno === Errno.ENOSPC)) return error;
  const diagnosing = diagnose().catch(() => undefined);
  const diagnosis = await (isStall ? Promise.race([diagnosing, sleep(STALL_DIAGNOSIS_MS, undefined)]) : diagnosing);
  if (diagnosis === undefined || messageOf(error).includes(diagnosis)) return error;
  return new BlockgateError(errno, `${messageOf(error)}: ${diagnosis}`);
}

/** Salvage sits out the cluster's timeout for each dead object, which is its work and no stall. */
function salvagesCluster(stack: DeviceSpec): boolean {
  const spec = baseOfSpec(stack);
  return spec.kind === 'rebuilt' && spec.damageMapPath !== undefined && spec.address.place.kind === 'cluster';
}

/**
 * Opens what was prepared on this thread, without a cache, for the duration of `use`, and then releases it.
 * Rejects with ETIMEDOUT if the device stalls.
 */
export async function usePrepared<Result>(
  prepared: PreparedDisk,
  use: (device: BlockDevice) => Promise<Result>,
): Promise<Result> {
  const { spec } = prepared;
  const release = () => prepared.release();
  let loss: BlockgateError | undefined;
  const onLost = (error: BlockgateError) => {
    loss = error;
  };
  const diagnose = async () => (loss === undefined ? prepared.diagnose?.() : loss.reason);
  const explain = async (error: unknown) => Promise.reject(await explained(error, diagnose));
  const device = await Cleanup.onFailure((cleanup) => {
    cleanup.add(release);
    return openDevice(spec, { onLost }).catch(explain);
  });
  if (!salvagesCluster(spec)) return useWatched(device, spec, use, release).catch(explain);
  return Cleanup.always((cleanup) => {
    cleanup.add(() => device.close().finally(release));
    return use(device);
  });
}
