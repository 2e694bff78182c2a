/** All that attaching needs of the kernel: its driver, sysfs and the device's node. */
import { constants, readdirSync, readFileSync } from 'node:fs';
import { open, writeFile } from 'node:fs/promises';
import { BlockingCalls } from '../../native/blocking-calls.js';
import { Errno, errnoOf, systemError } from '../../native/errors.js';
import { NbdDriver } from '../../native/nbd-driver.js';
import { lastingUsers, localUsers } from '../pools/local-users.js';
import { Tools } from '../pools/tool.js';

export const devicePath = (index: number) => `/dev/nbd${index}`;

const serverOf = (index: number) => `the server of ${devicePath(index)}`;
const STALL_ADVICE = { remedy: 'See `blockgate status`' };
const callsOn = (index: number) => BlockingCalls.of(serverOf(index), STALL_ADVICE);

export class Kernel {
  #driver: Promise<NbdDriver> | undefined;

  driver(): Promise<Pick<NbdDriver, 'connect' | 'reconfigure' | 'disconnect'>> {
    this.#driver ??= NbdDriver.find();
    return this.#driver;
  }

  /** Of all NBD devices, in use or not. */
  indexes(): number[] {
    try {
      const numbers = readdirSync('/sys/block').flatMap((name) => /^nbd(\d+)$/.exec(name)?.[1] ?? []);
      return numbers.map(Number).sort((a, b) => a - b);
    } catch {
      return [];
    }
  }

  /** A file in the device's folder in sysfs, which answers from memory. Undefined if there is none. */
  attribute(index: number, name: string): string | undefined {
    const path = `/sys/block/nbd${index}/${name}`;
    try {
      return readFileSync(path, 'utf8').trim();
    } catch (error) {
      if (errnoOf(error) === Errno.ENOENT || errnoOf(error) === Errno.ENODEV) return undefined;
      throw systemError(errnoOf(error), `read ${path}`);
    }
  }

  /** Newer kernels first wait for the requests in flight. */
  setAttribute(index: number, name: string, value: number): Promise<void> {
    const path = `/sys/block/nbd${index}/${name}`;
    return callsOn(index).promptly(`set ${path}`, () =>
      writeFile(path, String(value)).catch((error) => Promise.reject(systemError(errnoOf(error), `set ${path}`))),
    );
  }

  /** Phrases such as "nbd0p1 is mounted on /mnt". */
  users(index: number): Promise<string[]> {
    return lastingUsers(() => localUsers(devicePath(index)));
  }

  /** Flushes the device, and keeps it from being mounted until the result is called. Rejects if it is mounted. */
  async seize(index: number): Promise<() => Promise<void>> {
    const path = devicePath(index);
    const explain = (error: unknown) => Promise.reject(systemError(errnoOf(error), `open ${path}`));
    const claim = () => open(path, constants.O_RDONLY | constants.O_EXCL).catch(explain);
    const file = await callsOn(index).promptly(`open ${path}`, claim, { discard: (late) => late.close() });
    const release = () => callsOn(index).promptly(`close ${path}`, () => file.close());
    try {
      // In a process of its own, since one that waits for a flush can neither exit nor be killed.
      await new Tools(serverOf(index), STALL_ADVICE).run('sync', path);
    } catch (error) {
      await release().catch(() => {});
      throw error;
    }
    return release;
  }
}
