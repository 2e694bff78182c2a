/** How connections end, and what TLS may do in between, over each kind of socket. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Cleanup } from '#dist/gateway/cleanup.js';
import { Channel } from '#dist/gateway/io/channel.js';
import { detachSocket } from '#dist/gateway/io/sockets.js';
import { startClientTls } from '#dist/gateway/io/tls-client.js';
import { TlsTransport } from '#dist/gateway/io/tls-transport.js';
import { SocketTransport } from '#dist/gateway/io/transport.js';
import { lazyLibrary } from '#dist/native/ffi.js';
import { libc } from '#dist/native/libc.js';
import { freePort } from '../../../scripts/lib/ports.js';
import { eventually } from '../../../scripts/lib/run.js';
import { createKeyFile } from '../../../scripts/lib/tls.js';
import { serve } from '../../support/gateway.js';
import { Cmd, join, Opt, optionBytes, requestBytes, u32 } from '../../support/nbd-wire.js';
import { defer, KIB, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

const REPLY_BYTES = 16;
const [SHUT_READ, SHUT_WRITE] = [0, 1];
const ASK_PEER = 1;
const DISC = requestBytes('simple', { command: Cmd.DISC });
const updateKey = lazyLibrary('libgnutls.so.30', '', (bind) =>
  bind('int gnutls_session_key_update(uintptr_t, uint32_t)'),
);
const write = (offset, payload) =>
  requestBytes('simple', { command: Cmd.WRITE, offset, length: payload.length, payload });
const read = (length) => requestBytes('simple', { command: Cmd.READ, length });

/** `open` gives a client that reads only when it is told to. */
async function serveOver(t, kind, path) {
  const keys = kind === 'TLS' ? createKeyFile(scratchFolder(t), ['u']) : undefined;
  const port = kind === 'TCP' ? await freePort() : undefined;
  const options = [...(keys ? ['--tls-psk', keys] : []), ...(port ? ['--listen', `127.0.0.1:${port}`] : [])];
  const gateway = await serve(t, [path, ...options]);
  const open = async () => {
    const socket = connect(port ? { port, host: '127.0.0.1' } : { path: gateway.socket }).pause();
    await once(socket, 'connect');
    const fd = detachSocket(socket, 60);
    const [channel, cleanup] = [new Channel(new SocketTransport(fd)), new Cleanup()];
    cleanup.add(() => libc.close(fd));
    defer(t, () => cleanup.run());
    await channel.read(18);
    await channel.write(u32(3));
    let session;
    if (keys) {
      await channel.write(optionBytes(Opt.STARTTLS));
      await channel.read(20);
      const preshared = { user: 'u', key: readFileSync(keys, 'utf8').trim().slice(2) };
      session = await startClientTls(channel, { preshared, hostname: '' }, cleanup);
      channel.transport = new TlsTransport(fd, session);
    }
    await channel.write(optionBytes(Opt.EXPORT_NAME));
    await channel.read(10);
    await channel.write(read(1));
    await channel.read(REPLY_BYTES + 1);
    return Object.assign(channel, { fd, session, close: () => cleanup.run() });
  };
  return { gateway, open };
}

function suspend({ child }) {
  child.kill('SIGSTOP');
  return eventually('the stop', () => /\) T /.test(readFileSync(`/proc/${child.pid}/stat`, 'utf8')));
}

function writesOf(bytes, pieceBytes) {
  const count = bytes.length / pieceBytes;
  return Array.from({ length: count }, (_, at) =>
    write(at * pieceBytes, bytes.subarray(at * pieceBytes, (at + 1) * pieceBytes)),
  );
}

describe('a connection', { concurrency: 4 }, () => {
  for (const kind of ['TCP', 'Unix', 'TLS']) {
    test(`${kind}: has all its writes ahead of a DISC carried out, before newer ones`, async (t) => {
      const bytes = seededBytes(1, 1200 * 8);
      const path = await scratchFile(t, bytes.length);
      const { gateway, open } = await serveOver(t, kind, path);
      const [leaving, staying] = [await open(), await open()];
      await suspend(gateway);
      await leaving.write(join(...writesOf(bytes, 8), DISC));
      await leaving.close();
      await staying.write(write(bytes.length - 3, Buffer.from('new')));
      gateway.child.kill('SIGCONT');
      await staying.read(REPLY_BYTES);
      await gateway.stop();
      assert.ok(readFileSync(path).equals(join(bytes.subarray(0, -3), 'new')));
    });

    test(`${kind}: answers a request that it finds together with the end of the stream`, async (t) => {
      const { gateway, open } = await serveOver(t, kind, await scratchFile(t, MIB));
      const client = await open();
      await suspend(gateway);
      await client.write(join(read(1), DISC));
      libc.shutdown(client.fd, SHUT_WRITE);
      gateway.child.kill('SIGCONT');
      assert.equal((await client.read(REPLY_BYTES + 1)).readUInt32BE(4), 0);
    });

    test(`${kind}: answers all that it was sent ahead of a DISC, beyond its limits`, async (t) => {
      const bytes = seededBytes(2, 48 * MIB);
      const path = await scratchFile(t, bytes.length);
      const client = await (await serveOver(t, kind, path)).open();
      const requests = writesOf(bytes, 32 * KIB);
      await client.write(join(...requests, DISC));
      libc.shutdown(client.fd, SHUT_WRITE);
      const replies = await client.read(requests.length * REPLY_BYTES);
      assert.ok(requests.every((_, index) => replies.readUInt32BE(index * REPLY_BYTES + 4) === 0));
      assert.ok(readFileSync(path).equals(bytes));
    });
  }

  test('that has said DISC and takes no replies holds up no other', async (t) => {
    const { open } = await serveOver(t, 'Unix', await scratchFile(t, 32 * MIB));
    const [idle, busy] = [await open(), await open()];
    await idle.write(join(read(32 * MIB), read(32 * MIB), write(0, Buffer.from('x')), DISC));
    libc.shutdown(idle.fd, SHUT_WRITE);
    await busy.write(write(1, Buffer.from('y')));
    assert.equal((await busy.read(REPLY_BYTES)).readUInt32BE(4), 0);
  });

  test('is closed when a reply cannot be sent', async (t) => {
    const client = await (await serveOver(t, 'Unix', await scratchFile(t, MIB))).open();
    libc.shutdown(client.fd, SHUT_READ);
    const isRefused = () =>
      client.write(read(1)).then(
        () => false,
        () => true,
      );
    await eventually('the close', isRefused);
  });

  test('survives key updates while its socket is full, and while it is idle', async (t) => {
    const bytes = seededBytes(3, 32 * MIB);
    const client = await (await serveOver(t, 'TLS', await scratchFile(t, bytes.length, [[0, bytes]]))).open();
    assert.equal(updateKey()(client.session, ASK_PEER), 0);
    await client.write(read(bytes.length));
    await client.read(REPLY_BYTES);
    for (let at = 0; at < bytes.length; at += 8 * MIB) {
      await sleep(300);
      assert.equal(updateKey()(client.session, ASK_PEER), 0);
      await sleep(100);
      assert.ok((await client.read(8 * MIB)).equals(bytes.subarray(at, at + 8 * MIB)));
    }
  });
});
