/** The numbers of the NBD protocol, as doc/proto.md of the NBD project defines them. All fields are big-endian. */
import { Errno } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';

export const DEFAULT_PORT = 10809;

export const Magic = {
  GREETING: 0x4e42444d41474943n,
  OPTION: 0x49484156454f5054n,
  OPTION_REPLY: 0x3e889045565a9n,
  REQUEST: 0x25609513,
  EXTENDED_REQUEST: 0x21e41c71,
  SIMPLE_REPLY: 0x67446698,
  STRUCTURED_REPLY: 0x668e33ef,
  EXTENDED_REPLY: 0x6e8a278c,
} as const;

export const HandshakeFlag = { FIXED_NEWSTYLE: 1, NO_ZEROES: 2 } as const;

export const Option = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  STARTTLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED_REPLY: 8,
  LIST_META_CONTEXT: 9,
  SET_META_CONTEXT: 10,
  EXTENDED_HEADERS: 11,
} as const;

export const OptionReply = { ACK: 1, SERVER: 2, INFO: 3, META_CONTEXT: 4 } as const;

export const OptionError = {
  UNSUPPORTED: 0x80000001,
  POLICY: 0x80000002,
  INVALID: 0x80000003,
  TLS_REQUIRED: 0x80000005,
  UNKNOWN_EXPORT: 0x80000006,
  SHUTDOWN: 0x80000007,
  TOO_BIG: 0x80000009,
  EXTENDED_HEADERS_REQUIRED: 0x8000000a,
} as const;

/** IDENTITY is Blockgate's own. Servers ignore a request for a type that they do not know. */
export const Info = { EXPORT: 0, NAME: 1, DESCRIPTION: 2, BLOCK_SIZE: 3, IDENTITY: 0x4247 } as const;

export const ExportFlag = {
  HAS_FLAGS: 1 << 0,
  READ_ONLY: 1 << 1,
  FLUSH: 1 << 2,
  FUA: 1 << 3,
  TRIM: 1 << 5,
  WRITE_ZEROES: 1 << 6,
  DONT_FRAGMENT: 1 << 7,
  MULTI_CONN: 1 << 8,
  CACHE: 1 << 10,
  FAST_ZERO: 1 << 11,
} as const;

export const Command = {
  READ: 0,
  WRITE: 1,
  DISC: 2,
  FLUSH: 3,
  TRIM: 4,
  CACHE: 5,
  WRITE_ZEROES: 6,
  BLOCK_STATUS: 7,
} as const;

export const CommandFlag = { FUA: 1, NO_HOLE: 2, DONT_FRAGMENT: 4, REQ_ONE: 8, FAST_ZERO: 16, PAYLOAD: 32 } as const;

export const Chunk = { NONE: 0, DATA: 1, HOLE: 2, BLOCK_STATUS: 5, BLOCK_STATUS_EXTENDED: 6, ERROR: 0x8001 } as const;
export const CHUNK_DONE = 1;

export const ALLOCATION_CONTEXT = 'base:allocation';
export const DIRTY_BITMAP_PREFIX = 'qemu:dirty-bitmap:';
export const Status = { HOLE_AND_ZERO: 3, DIRTY: 1 } as const;

export const READ_ONLY_REFUSAL = 'the export is read-only';

export type ReplyFormat = 'simple' | 'structured' | 'extended';

export const REQUEST_BYTES = 28;
export const EXTENDED_REQUEST_BYTES = 32;
export const MAX_STRING_BYTES = 4096;
/** The largest READ or WRITE, which is the most that the kernel, QEMU and libnbd send by default. */
export const MAX_PAYLOAD_BYTES = 32 * MIB;

const WIRE_ERRNOS: ReadonlySet<number> = new Set([Errno.EPERM, Errno.EINVAL, Errno.ENOSPC, Errno.EOVERFLOW]);

/** The protocol has few error values, and allows ENOTSUP only for FAST_ZERO. */
export function wireErrno(errno: number, commandFlags: number): number {
  if (errno === Errno.EDQUOT || errno === Errno.EFBIG) return Errno.ENOSPC;
  if (errno === Errno.EROFS) return Errno.EPERM;
  if (errno === Errno.ENOTSUP && commandFlags & CommandFlag.FAST_ZERO) return errno;
  return WIRE_ERRNOS.has(errno) ? errno : Errno.EIO;
}
