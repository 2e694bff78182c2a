/** `Copies` that a thread keeps of a volume that another thread owns. */
import { randomUUID } from 'node:crypto';
import { Errno, systemError } from '../../native/errors.js';
import { openRpcChannel } from '../rpc/rpc-channel.js';
import type { Copies, VolumeUsers } from './volume-users.js';

/** Plain data, which both threads get. */
export interface CopiesAddress {
  channelName: string;
  /** In shared memory: how many copies there are. While there is none, a change costs no message. */
  count: Int32Array;
}

/** Copies that are of several volumes at once have an address for each, which share the `count`. */
export function createCopiesAddress(count: Int32Array = new Int32Array(new SharedArrayBuffer(4))): CopiesAddress {
  return { channelName: `blockgate-copies-${randomUUID()}`, count };
}

/** For the thread that keeps them. Answers until the returned function is called. */
export function publishCopies({ channelName }: CopiesAddress, copies: Copies): () => void {
  return openRpcChannel(channelName, copies).close;
}

/** For the thread that owns the volume. They count among its copies until the returned function is called. */
export function registerCopies({ channelName, count }: CopiesAddress, users: VolumeUsers): () => void {
  const { rpc, close } = openRpcChannel<Copies>(channelName, {});
  const copies: Copies = {
    drop: (range) => (Atomics.load(count, 0) === 0 ? undefined : rpc.call('drop', range).catch(() => {})),
  };
  users.copies.add(copies);
  return () => {
    users.copies.delete(copies);
    rpc.close(systemError(Errno.ENOTCONN, 'reach a file that is closed'));
    close();
  };
}
