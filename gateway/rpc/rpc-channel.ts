import { BroadcastChannel } from 'node:worker_threads';
import { RpcEndpoint } from './rpc.js';

/** Calls between any two threads that know the channel's name. `local` answers those of the other side. */
export function openRpcChannel<Remote extends { [Name in keyof Remote]: (...args: never[]) => unknown }>(
  name: string,
  local: object,
) {
  const channel = new BroadcastChannel(name);
  let isOpen = true;
  const rpc = new RpcEndpoint<Remote>(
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
