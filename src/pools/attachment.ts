import { Cleanup } from '../../gateway/cleanup.js';
import type { BlockDevice } from '../../gateway/device.js';
import { type DeviceSpec, openDevice } from '../../gateway/devices/open-device.js';
import type { Fencing } from '../../gateway/devices/rbd/exclusive-lock.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';

export interface AttachOptions {
  /** Snapshots and rebuilt images are read-only whatever this says. */
  readOnly: boolean;
  direct?: boolean | undefined;
  fencing?: Fencing | undefined;
}

/** A volume made ready for opening, such as an activated LV. */
export interface Attachment {
  /** It opens the volume that was attached or fails, whatever its name has come to mean. */
  spec: DeviceSpec;
  /** What `Pool.identify` said of that volume. Absent for a disk that is in no pool. */
  identity?: string | undefined;
  /** The smallest aligned range that zeroing can free. Absent if zeroing frees nothing. */
  holeBytes?: number | undefined;
  /** Puts things back as they were. Call it after the device is closed. */
  release(): Promise<void>;
  /** What the backend knows of why I/O fails, such as a full thin pool. */
  diagnose?(): Promise<string | undefined>;
}

async function explained(error: unknown, attachment: Attachment): Promise<unknown> {
  const errno = errnoOf(error);
  if (errno !== Errno.EIO && errno !== Errno.ENOSPC) return error;
  const diagnosis = await attachment.diagnose?.().catch(() => undefined);
  return diagnosis === undefined ? error : new BlockgateError(errno, `${messageOf(error)}: ${diagnosis}`);
}

/** Opens what was attached on this thread, without a cache, for the duration of `use`, and then releases it. */
export function useAttachment<Result>(
  attachment: Attachment,
  use: (device: BlockDevice) => Promise<Result>,
): Promise<Result> {
  const openAndUse = async (cleanup: Cleanup) => {
    const device = await openDevice(attachment.spec);
    cleanup.add(() => device.close());
    return use(device);
  };
  return Cleanup.always((cleanup) => {
    cleanup.add(() => attachment.release());
    return Cleanup.always(openAndUse).catch(async (error) => Promise.reject(await explained(error, attachment)));
  });
}
