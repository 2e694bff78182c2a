/** Who on this host uses a file or block device. */
import { constants } from 'node:fs';
import { open, readdir, readFile, readlink, realpath, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeHolders } from '../../gateway/devices/local/holders.js';
import { Errno, errnoOf, systemError } from '../../native/errors.js';
import { isLockedByAnother } from '../../native/file-lock.js';

const SETTLE_ATTEMPTS = 5;
const SETTLE_MS = 200;

async function loopDevicesOn(path: string): Promise<string[]> {
  const target = await realpath(path);
  const phrases: string[] = [];
  for (const name of await readdir('/sys/block').catch(() => [])) {
    if (!name.startsWith('loop')) continue;
    const backing = await readFile(`/sys/block/${name}/loop/backing_file`, 'utf8').catch(() => '');
    if (backing === `${target}\n`) phrases.push(`it backs /dev/${name}`);
  }
  return phrases;
}

/** Links are read and not followed, since following one into a stalled mount would never return. */
async function processesWith(path: string): Promise<string[]> {
  const target = await realpath(path);
  const phrases: string[] = [];
  for (const pid of (await readdir('/proc')).filter((entry) => /^\d+$/.test(entry))) {
    const descriptors = await readdir(`/proc/${pid}/fd`).catch(() => []);
    const targets = await Promise.all(descriptors.map((fd) => readlink(`/proc/${pid}/fd/${fd}`).catch(() => '')));
    if (!targets.includes(target)) continue;
    const name = await readFile(`/proc/${pid}/comm`, 'utf8').catch(() => '?');
    phrases.push(`process ${pid} (${name.trim()}) has it open`);
  }
  return phrases;
}

async function claimsOn(path: string, isBlockDevice: boolean): Promise<string[]> {
  const file = await open(
    path,
    constants.O_RDONLY | constants.O_NONBLOCK | (isBlockDevice ? constants.O_EXCL : 0),
  ).catch((error) => {
    if (errnoOf(error) !== Errno.EBUSY) throw systemError(errnoOf(error), `open ${path}`);
  });
  if (file === undefined) return ['a program such as Blockgate has claimed it'];
  try {
    return isLockedByAnother(file.fd) ? ['a program such as Blockgate or QEMU has it open'] : [];
  } catch {
    // Some network filesystems have no locks.
    return [];
  } finally {
    await file.close();
  }
}

/** Of another user's or container's processes, it sees only those that claim or lock it. */
export async function localUsers(path: string): Promise<string[]> {
  const stats = await stat(path, { bigint: true });
  const holders = [
    ...(stats.isBlockDevice() ? await describeHolders(stats.rdev) : []),
    ...(await loopDevicesOn(path)),
    ...(await processesWith(path)),
  ];
  return holders.length > 0 ? holders : claimsOn(path, stats.isBlockDevice());
}

/** Asks again for a moment while there are users, since udev looks into a block device after every writer. */
export async function lastingUsers(findUsers: () => Promise<string[]>): Promise<string[]> {
  for (let attempt = 1; ; attempt++) {
    const users = await findUsers();
    if (users.length === 0 || attempt === SETTLE_ATTEMPTS) return users;
    await sleep(SETTLE_MS);
  }
}
