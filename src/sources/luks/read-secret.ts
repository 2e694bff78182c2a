/** Reads a passphrase straight into locked memory. It is never a string, which nothing could wipe. */
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { Cleanup } from '../../../gateway/cleanup.js';
import { printable } from '../../../gateway/printable.js';
import { BlockgateError, Errno, systemError } from '../../../native/errors.js';
import { offThreadOrErrno, viewOf } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import { MIB } from '../../../native/memory.js';
import { Secret } from '../../../native/secret-memory.js';
import { hideTyping } from '../../../native/terminal.js';
import { writeStandardError } from '../../log/standard-error.js';

export const STDIN = 0;
/** cryptsetup's limit. */
const MAX_KEY_FILE_BYTES = 8 * MIB;
const LINE_FEED = 10;
const RETRY_MS = 20;

/** Resolves to the number of bytes that it has added. Another process may have made the descriptor non-blocking. */
async function readMore(fd: number, secret: Secret, action: string): Promise<number> {
  for (; ; await sleep(RETRY_MS)) {
    const { address, length, capacity } = secret;
    const result = await offThreadOrErrno(libc.read, fd, address + length, capacity - length);
    if (result === -Errno.EAGAIN || result === -Errno.EINTR) continue;
    if (result < 0) throw systemError(-result, action);
    secret.length += result;
    return result;
  }
}

/** Like the others here, a task for `BlockingCalls`. */
export function readToEnd(fd: number, origin: string, expectedBytes = 0): Promise<Secret> {
  const checkLength = (length: number) => {
    if (length > MAX_KEY_FILE_BYTES)
      throw new BlockgateError(Errno.EFBIG, `${origin} has more than 8 MiB`, 'That is too much for a key file');
  };
  return Cleanup.onFailure(async (cleanup) => {
    checkLength(expectedBytes);
    let secret = new Secret(expectedBytes + 1);
    cleanup.add(() => secret.wipe());
    while ((await readMore(fd, secret, `read ${origin}`)) > 0) {
      checkLength(secret.length);
      if (secret.length < secret.capacity) continue;
      const larger = new Secret(2 * secret.capacity);
      libc.memcpy(larger.address, secret.address, secret.length);
      larger.length = secret.length;
      secret.wipe();
      secret = larger;
    }
    return secret;
  });
}

export async function readSecretFile(path: string): Promise<Secret> {
  const file = await open(path);
  try {
    return await readToEnd(file.fd, path, (await file.stat()).size);
  } finally {
    await file.close();
  }
}

/** Standard input must be a terminal. */
export function readTyped(label: string): Promise<Secret> {
  return Cleanup.onFailure(async (cleanup) => {
    const secret = new Secret(1);
    cleanup.add(() => secret.wipe());
    const showTyping = hideTyping(STDIN);
    writeStandardError(`Passphrase for ${printable(label)}: `);
    await readMore(STDIN, secret, 'read the passphrase').finally(showTyping);
    writeStandardError('\n');
    if (viewOf(secret.address, secret.length).at(-1) !== LINE_FEED)
      throw new BlockgateError(Errno.ECANCELED, `no passphrase was given for ${label}`);
    secret.length--;
    return secret;
  });
}
