/** The tree stays on the main thread, and a worker's engine calls it over a channel of the mount's own. */
import { openRpcChannel } from '../rpc/rpc-channel.js';
import type { FileTree } from './file-tree.js';

/** Answers calls to `tree` until the returned function is called. */
export function publishTree(channelName: string, tree: FileTree): () => void {
  return openRpcChannel(channelName, tree).close;
}

export function connectToTree(channelName: string): FileTree & { close(): void } {
  const { rpc, close } = openRpcChannel<FileTree>(channelName, {});
  return {
    stat: (path) => rpc.call('stat', path),
    list: (path) => rpc.call('list', path),
    open: (path, forWriting) => rpc.call('open', path, forWriting),
    identify: (grantId) => rpc.call('identify', grantId),
    measure: (grantId) => rpc.call('measure', grantId),
    untilRevoked: (grantId) => rpc.call('untilRevoked', grantId),
    release: (grantId) => rpc.call('release', grantId),
    close,
  };
}
