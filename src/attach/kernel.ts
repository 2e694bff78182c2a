/** All that attaching needs of the kernel: its driver, sysfs and the device's node. */
import { constants, readdirSync, readFileSync } from 'node:fs';
import { open, writeFile } from 'node:fs/promises';
import { BlockingCalls } from '../../native/blocking-calls.js';
import { Errno, errnoOf, systemError } from '../../native/errors.js';
import { NbdDriver } from '../../native/nbd-driver.js';
import { lastingUsers, localUsers } from '../pools/local-users.js';

export const devicePath = (index: number) => `/dev/nbd${index}`;

const callsOn = (index: number) =>
  BlockingCalls.of(`the server of ${devicePath(index)}`, { remedy: 'See `blockgate status`' });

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
  seize(index: number): Promise<() => Promise<void>> {
    const action = `flush ${devicePath(index)}`;
    const seize = async () => {
      const file = await open(devicePath(index), constants.O_RDONLY | constants.O_EXCL);
      await file.sync().catch((error) => file.close().then(() => Promise.reject(error)));
      return () => callsOn(index).promptly(`close ${devicePath(index)}`, () => file.close());
    };
    const explain = (error: unknown) => Promise.reject(systemError(errnoOf(error), action));
    return callsOn(index).promptly(action, () => seize().catch(explain), { discard: (release) => release() });
  }
}
