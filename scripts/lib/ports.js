import { once } from 'node:events';
import { createServer } from 'node:net';

/** A server on a port of the loopback address that the kernel has chosen. */
export async function listenOnAnyPort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  return server;
}

export async function freePort() {
  const server = await listenOnAnyPort();
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}
