/** Who on this host uses a file or block device. */
import { constants } from 'node:fs';
import { readdir, readFile, readlink } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeHolders, loopDevicesOn } from '../../gateway/backends/local/holders.js';
import { BlockingCalls } from '../../native/blocking-calls.js';
import { Errno, errnoOf, systemError } from '../../native/errors.js';
import { isHeldLockedByAnother } from '../../native/file-lock.js';
import { HeldFile } from '../../native/held-file.js';
import { O_PATH } from '../../native/libc-files.js';

const SETTLE_ATTEMPTS = 5;
const SETTLE_MS = 200;

/** A descriptor that only holds on to a file, as during a question about it, can neither read nor write. */
async function isOpenForUse(pid: string, fd: string): Promise<boolean> {
  const info = await readFile(`/proc/${pid}/fdinfo/${fd}`, 'utf8').catch(() => '');
  const flags = /^flags:\s*([0-7]+)/m.exec(info)?.[1];
  return flags !== undefined && (Number.parseInt(flags, 8) & O_PATH) === 0;
}

/** Links are read and not followed, since following one into a stalled mount would never return. */
async function processesWith(target: string): Promise<string[]> {
  const phrases: string[] = [];
  for (const pid of (await readdir('/proc')).filter((entry) => /^\d+$/.test(entry))) {
    const descriptors = await readdir(`/proc/${pid}/fd`).catch(() => []);
    const targets = await Promise.all(descriptors.map((fd) => readlink(`/proc/${pid}/fd/${fd}`).catch(() => '')));
    const opened = descriptors.filter((_, index) => targets[index] === target);
    if (!(await Promise.all(opened.map((fd) => isOpenForUse(pid, fd)))).includes(true)) continue;
    const name = await readFile(`/proc/${pid}/comm`, 'utf8').catch(() => '?');
    phrases.push(`process ${pid} (${name.trim()}) has it open`);
  }
  return phrases;
}

async function claimsOn(path: string, isBlockDevice: boolean): Promise<string[]> {
  const flags = constants.O_RDONLY | constants.O_NONBLOCK | (isBlockDevice ? constants.O_EXCL : 0);
  // Some network filesystems have no locks.
  const isLocked = (file: HeldFile) => isHeldLockedByAnother(file).catch(() => false);
  try {
    return (await HeldFile.with(path, flags, isLocked)) ? ['a program such as Blockgate or QEMU has it open'] : [];
  } catch (error) {
    if (errnoOf(error) !== Errno.EBUSY) throw systemError(errnoOf(error), `open ${path}`);
    return ['a program such as Blockgate has claimed it'];
  }
}

/** Of another user's or container's processes, it sees only those that claim or lock it. */
export async function localUsers(path: string): Promise<string[]> {
  const promptly = <Result>(task: () => Promise<Result>) =>
    BlockingCalls.of(`the disk behind ${path}`).promptly(`find the users of ${path}`, task);
  const { kind, device, target } = await promptly(() =>
    HeldFile.with(path, O_PATH, async (file) => ({ ...(await file.status()), target: await readlink(file.route) })),
  );
  const holders = [
    ...(kind === 'block device' ? await describeHolders(device) : []),
    ...(await loopDevicesOn(target)).map((name) => `it backs /dev/${name}`),
    ...(await processesWith(target)),
  ];
  return holders.length > 0 ? holders : promptly(() => claimsOn(path, kind === 'block device'));
}

/** Asks again for a moment while there are users, since udev looks into a block device after every writer. */
export async function lastingUsers(findUsers: () => Promise<string[]>): Promise<string[]> {
  for (let attempt = 1; ; attempt++) {
    const users = await findUsers();
    if (users.length === 0 || attempt === SETTLE_ATTEMPTS) return users;
    await sleep(SETTLE_MS);
  }
}
