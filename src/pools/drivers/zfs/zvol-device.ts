/** Finds a zvol's device. udev's link may be late, missing or wrong, so the device itself has the last word. */
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../../native/errors.js';
import type { PinnedFile } from '../../../host/pinned-file.js';
import type { ZfsHost } from './zfs-host.js';

const POLL_MS = 50;
/** Asking every device is slow where there are many, so the link gets a head start. */
const POLLS_PER_SEARCH = 10;

/** The device at `path`, open, if it is the dataset's. */
async function holdIfDeviceOf(host: ZfsHost, path: string, dataset: string): Promise<PinnedFile | undefined> {
  const device = await host.hold(path).catch((error) => {
    if (errnoOf(error) === Errno.EACCES) throw systemError(Errno.EACCES, `open ${path}`, 'Run it as root');
    if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
  });
  if (!device) return undefined;
  if ((await host.zvolNameOf(device).catch(() => undefined)) === dataset) return device;
  await device.close();
  return undefined;
}

async function search(host: ZfsHost, dataset: string): Promise<PinnedFile | undefined> {
  for (const name of (await readdir(host.deviceFolder)).filter((each) => /^zd\d+$/.test(each))) {
    const device = await holdIfDeviceOf(host, join(host.deviceFolder, name), dataset);
    if (device !== undefined) return device;
  }
  return undefined;
}

/** Opens the device of a zvol, once there is one. udev may take its path away at any time after that. */
export async function holdDevice(host: ZfsHost, dataset: string): Promise<PinnedFile> {
  const link = join(host.deviceFolder, 'zvol', dataset.replaceAll(' ', '+'));
  const giveUpAtMs = performance.now() + host.deviceTimeoutMs;
  for (let poll = 1; ; poll++) {
    const isLast = performance.now() > giveUpAtMs;
    const maySearch = isLast || poll % POLLS_PER_SEARCH === 0;
    const found = (await holdIfDeviceOf(host, link, dataset)) ?? (maySearch ? await search(host, dataset) : undefined);
    if (found !== undefined) return found;
    if (isLast) {
      const cause = `no device for the zvol ${dataset} appeared within ${host.deviceTimeoutMs / 1000} s`;
      throw new BlockgateError(
        Errno.ETIMEDOUT,
        cause,
        "Check its volmode, that its key is loaded, and that /dev is the host's",
      );
    }
    await sleep(POLL_MS);
  }
}
