/** Finds a zvol's device. udev's link may be late, missing or wrong, so the device itself has the last word. */
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import type { ZfsHost } from './zfs-host.js';

const POLL_MS = 50;
/** Asking every device is slow where there are many, so the link gets a head start. */
const POLLS_PER_SEARCH = 10;

function isDeviceOf(host: ZfsHost, path: string, dataset: string): Promise<boolean> {
  return host.zvolNameOf(path).then(
    (name) => name === dataset,
    (error) =>
      errnoOf(error) === Errno.EACCES
        ? Promise.reject(systemError(Errno.EACCES, `open ${path}`, 'Run it as root'))
        : false,
  );
}

async function search(host: ZfsHost, dataset: string): Promise<string | undefined> {
  for (const name of await readdir(host.deviceFolder)) {
    const path = join(host.deviceFolder, name);
    if (/^zd\d+$/.test(name) && (await isDeviceOf(host, path, dataset))) return path;
  }
  return undefined;
}

export async function waitForDevice(host: ZfsHost, dataset: string): Promise<string> {
  const link = join(host.deviceFolder, 'zvol', dataset.replaceAll(' ', '+'));
  const giveUpAtMs = performance.now() + host.deviceTimeoutMs;
  for (let poll = 1; ; poll++) {
    if (await isDeviceOf(host, link, dataset)) return link;
    const isLast = performance.now() > giveUpAtMs;
    const found = isLast || poll % POLLS_PER_SEARCH === 0 ? await search(host, dataset) : undefined;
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
