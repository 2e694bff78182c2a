/** Every disk is taken as raw, to its last byte. These warn where that is hardly what the user expects. */
import { constants, open, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { withDeadline } from '../../gateway/deadline.js';
import { SECTOR_BYTES } from '../../gateway/layout/on-disk.js';
import { log } from '../../gateway/log.js';
import type { BlockingCalls } from '../../native/blocking-calls.js';
import { Errno } from '../../native/errors.js';
import { libc, Seek } from '../../native/libc.js';
import { callsNear } from '../host/paths.js';
import { containerFormatOf, HEADER_BYTES } from './container-formats.js';
import type { DiskSource } from './source.js';

/** A warning is not worth a longer wait. One that comes later is still given. */
const PATIENCE_MS = 2000;
const MAX_REMEMBERED = 10_000;

const given = new Set<string>();

/** A pool's volume is opened again and again. */
function warnOnce(message: string): void {
  if (given.has(message)) return;
  if (given.size >= MAX_REMEMBERED) given.clear();
  given.add(message);
  log.warn(message);
}

/** Undefined for anything but a plain file that starts with data. */
async function readHeader(path: string, calls: BlockingCalls): Promise<Buffer | undefined> {
  if (!(await calls.run(() => stat(path))).isFile()) return undefined;
  const file = await calls.run(() => open(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY));
  try {
    // Space that is only reserved would count as data once it is in the kernel's cache.
    const dataAt = await calls.syscall(libc.lseek, file.fd, 0, Seek.DATA);
    if (dataAt > 0 || dataAt === -Errno.ENXIO) return undefined;
    const { buffer, bytesRead } = await calls.run(() => file.read(Buffer.alloc(HEADER_BYTES), 0, HEADER_BYTES, 0));
    return buffer.subarray(0, bytesRead);
  } finally {
    await calls.run(() => file.close());
  }
}

/**
 * A guest can write any header into its raw disk, so this only ever warns. It never rejects. `prefix` is the one that
 * stands before the source, if that may take it as raw.
 */
export async function warnOfContainer(source: DiskSource, prefix = ''): Promise<void> {
  if (source.kind !== 'volume' || source.pool.backend !== 'dir') return;
  const path = join(source.pool.path, source.volume);
  const calls = callsNear(path);
  const look = calls.share(`the format of ${prefix}:${path}`, async () => {
    const header = await readHeader(path, calls);
    const format = header && containerFormatOf(header);
    if (format === undefined || format.prefix === prefix) return;
    warnOnce(`${path} looks like ${format.name}, but is taken as a raw disk, byte for byte. ${format.remedy}`);
  });
  await withDeadline(look, PATIENCE_MS, () => new Error('no answer yet')).catch(() => {});
}

export function warnOfPartialSector(label: string, sizeBytes: number): void {
  const cutBytes = sizeBytes % SECTOR_BYTES;
  if (cutBytes === 0) return;
  warnOnce(
    `${label} ends in a partial sector: its ${sizeBytes} bytes are no multiple of ${SECTOR_BYTES}, so the kernel cuts off the last ${cutBytes} on an NBD or loop device. To reach them there, grow it to ${sizeBytes - cutBytes + SECTOR_BYTES} bytes with \`blockgate vol resize\``,
  );
}
