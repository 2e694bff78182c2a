/** What sysfs and procfs say about a block device, by its number, MAJOR:MINOR. They answer from memory. */
import { readdir, readFile, realpath, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { listMounts } from '../../mount-table.js';

const textOf = (path: string) => readFile(path, 'utf8').catch(() => '');
const entriesOf = (path: string) => readdir(path).catch((): string[] => []);

const sysfsFolder = (deviceNumber: string) => `/sys/dev/block/${deviceNumber}`;

/**
 * Tells the devices apart that have had one number. Each gets a new folder in sysfs, and since Linux 5.15 a new
 * sequence number too when it stays and only its medium changes, as a loop device's does.
 */
export async function incarnationOf(deviceNumber: string): Promise<string> {
  const folder = sysfsFolder(deviceNumber);
  const stats = await stat(folder, { bigint: true }).catch(() => undefined);
  const sequence = (await textOf(`${folder}/diskseq`)) || (await textOf(`${folder}/../diskseq`));
  return `${stats?.ino ?? ''}:${sequence.trim()}`;
}

export async function hasWriteZeroes(deviceNumber: string): Promise<boolean> {
  const folder = sysfsFolder(deviceNumber);
  const limit = 'queue/write_zeroes_max_bytes';
  // A partition has no queue of its own.
  return Number((await textOf(`${folder}/${limit}`)) || (await textOf(`${folder}/../${limit}`))) > 0;
}

/** Phrases such as "loop0p1 is mounted on /mnt", for the device and its partitions. */
export async function describeHolders(deviceNumber: string): Promise<string[]> {
  const disk = await realpath(sysfsFolder(deviceNumber)).catch(() => undefined);
  if (disk === undefined) return [];
  const partitions = (await entriesOf(disk)).filter((entry) => entry.startsWith(basename(disk)));
  const mounts = await listMounts().catch(() => []);
  const swaps = await textOf('/proc/swaps');
  const phrases: string[] = [];
  for (const folder of [disk, ...partitions.map((partition) => join(disk, partition))]) {
    const name = basename(folder);
    const number = (await textOf(join(folder, 'dev'))).trim();
    for (const { device, source, directory } of mounts) {
      if (device === number || source === `/dev/${name}`) phrases.push(`${name} is mounted on ${directory}`);
    }
    for (const holder of await entriesOf(join(folder, 'holders'))) {
      const mappedName = (await textOf(join(folder, 'holders', holder, 'dm/name'))).trim();
      phrases.push(`${name} is held by ${mappedName || holder}`);
    }
    if (swaps.includes(`/dev/${name} `)) phrases.push(`${name} is swap space`);
  }
  return phrases;
}

/** The names of the loop devices behind which lies the file with this canonical path. */
export async function loopDevicesOn(path: string): Promise<string[]> {
  const names: string[] = [];
  for (const name of await entriesOf('/sys/block')) {
    if (name.startsWith('loop') && (await textOf(`/sys/block/${name}/loop/backing_file`)) === `${path}\n`)
      names.push(name);
  }
  return names;
}

/** Like `describeHolders`, for the writable loop devices on a file. */
export async function describeLoopHolders(path: string): Promise<string[]> {
  const phrases: string[] = [];
  for (const name of await loopDevicesOn(path)) {
    if ((await textOf(`/sys/block/${name}/ro`)).trim() !== '0') continue;
    phrases.push(...(await describeHolders((await textOf(`/sys/block/${name}/dev`)).trim())));
  }
  return phrases;
}
