/** An active LV, open and known to be the one that was meant. */
import { open, readFile } from 'node:fs/promises';
import type { Cleanup } from '../../../../gateway/cleanup.js';
import { BlockgateError, Errno, errnoOf } from '../../../../native/errors.js';
import { STALL_MS } from '../../../copy/watchdog.js';
import { onPath } from '../../../host/paths.js';
import { deviceNumberText, PinnedFile } from '../../../host/pinned-file.js';
import { identityOf, type LogicalVolume } from './lvm-report.js';
import { mapperLabel, type VolumeGroup } from './volume-group.js';

const SECTOR_BYTES = 512;
const ATTEMPTS = 3;
/** The columns of a block device's `stat`. */
const Counter = { SECTORS_READ: 2, SECTORS_WRITTEN: 6, SECTORS_DISCARDED: 13 } as const;

export interface HeldLv {
  lv: LogicalVolume;
  file: PinnedFile;
  /** MAJOR:MINOR, which is this LV's for as long as it is held. */
  device: string;
}

/** Holds an active LV until `cleanup` runs. Its path may have passed to another, so the open device is asked. */
export async function holdLv(group: VolumeGroup, active: LogicalVolume, cleanup: Cleanup): Promise<HeldLv> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const lv = attempt === 0 ? active : await group.refresh(active);
    const file = await PinnedFile.open(lv.path).catch((error) =>
      errnoOf(error) === Errno.ENOENT || errnoOf(error) === Errno.ENXIO ? undefined : Promise.reject(error),
    );
    if (file === undefined) continue;
    const device = deviceNumberText(file.stats.rdev);
    if (file.stats.isBlockDevice() && (await mapperLabel(device, 'uuid')) === identityOf(lv.id)) {
      cleanup.add(() => file.close());
      return { lv, file, device };
    }
    await file.close();
  }
  const cause = `${active.path} is not the device of the LV ${group.qualify(active.name)}`;
  throw new BlockgateError(Errno.ENODEV, cause, 'Try again, or mend the device nodes with `vgmknodes`');
}

/** The kernel's counts of changes since the LV was activated; undefined if it keeps none, or a write is under way. */
export async function settledTraffic({ lv, file, device }: HeldLv) {
  const readAndSync = async () => {
    const own = await open(file.route, 'r');
    await own
      .read(Buffer.alloc(1), 0, 1, 0)
      .then(() => own.datasync())
      .finally(() => own.close());
  };
  await onPath(lv.path, `read and flush ${lv.path}`, readAndSync, { patienceMs: STALL_MS });
  const numbersIn = async (name: string) =>
    (await readFile(`/sys/dev/block/${device}/${name}`, 'utf8')).trim().split(/\s+/).map(Number);
  const counters = await numbersIn('stat');
  const bytesOf = (counter: number) => (counters[counter] ?? 0) * SECTOR_BYTES;
  const [, writesInFlight] = await numbersIn('inflight');
  if (bytesOf(Counter.SECTORS_READ) === 0 || writesInFlight !== 0) return undefined;
  return { writtenBytes: bytesOf(Counter.SECTORS_WRITTEN), discardedBytes: bytesOf(Counter.SECTORS_DISCARDED) };
}
