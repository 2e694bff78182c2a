/** The tree stays on the main thread, and a worker's engine calls it over a channel of the mount's own. */
import { BroadcastChannel } from 'node:worker_threads';
import { RpcEndpoint } from '../workers/rpc.js';
import type { FileTree } from './file-tree.js';

function openChannel(name: string, local: object) {
  const channel = new BroadcastChannel(name);
  let isOpen = true;
  const rpc = new RpcEndpoint<FileTree>(
    {
      postMessage: (message) => isOpen && channel.postMessage(message),
      on(_event, listener) {
        channel.onmessage = (event) => listener((event as { data: Parameters<typeof listener>[0] }).data);
      },
    },
    () => local,
  );
  const close = () => {
    isOpen = false;
    channel.close();
  };
  return { rpc, close };
}

/** Answers calls to `tree` until the returned function is called. */
export function publishTree(channelName: string, tree: FileTree): () => void {
  return openChannel(channelName, tree).close;
}

export function connectToTree(channelName: string): FileTree & { close(): void } {
  const { rpc, close } = openChannel(channelName, {});
  return {
    stat: (path) => rpc.call('stat', path),
    list: (path) => rpc.call('list', path),
    open: (path, forWriting) => rpc.call('open', path, forWriting),
    measure: (grantId) => rpc.call('measure', grantId),
    untilRevoked: (grantId) => rpc.call('untilRevoked', grantId),
    release: (grantId) => rpc.call('release', grantId),
    close,
  };
}
