import { withBlock } from './arena.js';
import { BlockingCalls } from './blocking-calls.js';
import { Errno, systemError } from './errors.js';
import { lazyLibrary } from './ffi.js';

const XATTR_SIZE_MAX = 65536;

const calls = lazyLibrary('libc.so.6', 'Blockgate needs 64-bit Linux with glibc', (bind) => ({
  get: bind<[string, string, number, number]>('ssize_t getxattr(str, str, uintptr_t, size_t)'),
}));

/** An extended attribute of a file; undefined if it has none by that name. */
export function readExtendedAttribute(path: string, name: string): Promise<Buffer | undefined> {
  return withBlock(XATTR_SIZE_MAX, async ({ address, bytes }) => {
    const result = await BlockingCalls.of(`the attributes of ${path}`).syscall(
      calls().get,
      path,
      name,
      address,
      XATTR_SIZE_MAX,
    );
    if (result === -Errno.ENODATA || result === -Errno.ENOTSUP) return undefined;
    if (result < 0) throw systemError(-result, `examine ${path}`);
    return Buffer.from(bytes.subarray(0, result));
  });
}
