import { BlockgateError, Errno } from '../../native/errors.js';
import { readTextFile } from './text-file.js';

const REMEDY = 'Write one USER:HEXKEY a line, as `psktool -u USER -p FILE` does';

/** Reads pre-shared keys by user name. No message quotes a line, since it may hold a key. */
export async function readKeyFile(path: string): Promise<Map<string, string>> {
  const keys = new Map<string, string>();
  for (const [index, line] of (await readTextFile(path, 'key file')).split('\n').entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const fault = (cause: string, remedy = REMEDY) =>
      new BlockgateError(Errno.EINVAL, `${path}:${index + 1}: ${cause}`, remedy);
    const [user, key, ...surplus] = line.split(':').map((field) => field.trim());
    if (!user || key === undefined || surplus.length > 0 || /\p{Cc}/u.test(user)) throw fault('expected USER:HEXKEY');
    if (!/^([\da-f]{2}){1,512}$/i.test(key)) throw fault('the key is not 1 to 512 bytes in hexadecimal');
    if (keys.has(user)) throw fault(`"${user}" has a key already`, 'Remove one of the two');
    keys.set(user, key.toLowerCase());
  }
  if (keys.size === 0) throw new BlockgateError(Errno.EINVAL, `found no key in ${path}`, REMEDY);
  return keys;
}
