import type { Range } from '../device.js';
import type { CopiesAddress } from '../hosting/remote-copies.js';
import type { ReplyFormat } from './protocol.js';

export interface MetaContext {
  id: number;
  /** Present for a dirty bitmap, sorted and apart; absent for `base:allocation`. */
  changedRanges?: Range[];
}

/** What a handshake agreed on. It is plain data, since it travels to the worker that owns the volume. */
export interface Session {
  replyFormat: ReplyFormat;
  /** This client may only read, whatever the device allows. */
  readOnly: boolean;
  contexts: MetaContext[];
  /** Present if the client is a mounted file, of which the kernel keeps copies. */
  copies?: CopiesAddress | undefined;
}
