/** What sysfs and procfs say about a block device, by its device number. */
import { readdir, readFile, realpath } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { listMounts } from '../../mount-table.js';

const textOf = (path: string) => readFile(path, 'utf8').catch(() => '');
const entriesOf = (path: string) => readdir(path).catch((): string[] => []);

function sysfsFolder(deviceNumber: bigint): string {
  const major = ((deviceNumber >> 8n) & 0xfffn) | ((deviceNumber >> 32n) & ~0xfffn);
  const minor = (deviceNumber & 0xffn) | ((deviceNumber >> 12n) & 0xffffff00n);
  return `/sys/dev/block/${major}:${minor}`;
}

export async function hasWriteZeroes(deviceNumber: bigint): Promise<boolean> {
  const folder = sysfsFolder(deviceNumber);
  const limit = 'queue/write_zeroes_max_bytes';
  // A partition has no queue of its own.
  return Number((await textOf(`${folder}/${limit}`)) || (await textOf(`${folder}/../${limit}`))) > 0;
}

/** Phrases such as "loop0p1 is mounted on /mnt", for the device and its partitions. */
export async function describeHolders(deviceNumber: bigint): Promise<string[]> {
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
