/** Loop devices that free themselves when their filesystem is unmounted. */
import { readFile } from 'node:fs/promises';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { readBytes } from '../../gateway/io/device-io.js';
import { Errno, errnoOf } from '../../native/errors.js';
import { usePrepared } from '../pools/prepared-disk.js';
import { runTool } from '../pools/tool.js';
import { CANDIDATE_FOLDER } from './candidates.js';

/** udev opens a device briefly after every change, which puts off its end. */
const FREE_ATTEMPTS = 100;
const FREE_RETRY_MS = 20;

/** Lends a writable loop device over `file` to `use`. Afterwards it lasts only as long as something has it open. */
export async function withLoopDevice(file: string, use: (device: string) => Promise<void>): Promise<void> {
  const device = (await runTool('losetup', '--find', '--show', file)).trim();
  await use(device).finally(() => runTool('losetup', '--detach', device));
}

/** Whether a device is a loop device that some `browse` has set up. */
export async function isBrowseLoop(device: string): Promise<boolean> {
  if (!/^\/dev\/loop\d+$/.test(device)) return false;
  const file = await readFile(`/sys/block/${basename(device)}/loop/backing_file`, 'utf8').catch(() => '');
  return file.includes(`/${CANDIDATE_FOLDER}/`);
}

/** Whether the process behind the device's file is gone. Only a read that bypasses the cache can tell. */
export async function isOrphaned(device: string): Promise<boolean> {
  const spec = { kind: 'local', path: device, readOnly: true, direct: true } as const;
  return usePrepared({ spec, release: async () => {} }, (opened) =>
    readBytes(opened, 0, 512).then(
      () => false,
      (error) => errnoOf(error) === Errno.EIO,
    ),
  );
}

/** Gives up after a while: a program that still has a file of the filesystem open keeps the device. */
export async function waitUntilFreed(device: string): Promise<void> {
  for (let attempt = 0; attempt < FREE_ATTEMPTS && (await isBrowseLoop(device)); attempt++) await sleep(FREE_RETRY_MS);
}
