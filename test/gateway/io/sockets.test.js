import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { test } from 'node:test';
import koffi from 'koffi';
import { detachSocket } from '#dist/gateway/io/sockets.js';
import { stringIn } from '#dist/native/ffi.js';
import { libc } from '#dist/native/libc.js';

const getsockopt = koffi.load('libc.so.6').func('int getsockopt(int, int, int, void *, void *)');
const [IPPROTO_TCP, TCP_CONGESTION] = [6, 13];

async function congestionControlFor(clientAddress) {
  const server = createServer({ pauseOnConnect: true }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const client = connect({ host: '127.0.0.1', port: server.address().port, localAddress: clientAddress });
  const fd = detachSocket((await once(server, 'connection'))[0], 60);
  const name = Buffer.alloc(16);
  getsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name, Int32Array.of(name.length));
  client.destroy();
  libc.close(fd);
  server.close();
  return stringIn(name);
}

test("a peer at the gateway's own address gets Reno, and any other the host's congestion control", async () => {
  const hostDefault = readFileSync('/proc/sys/net/ipv4/tcp_congestion_control', 'utf8').trim();
  assert.equal(await congestionControlFor('127.0.0.1'), 'reno');
  assert.equal(await congestionControlFor('127.0.0.2'), hostDefault);
});
