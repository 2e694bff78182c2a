import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, statSync, truncateSync } from 'node:fs';
import { test } from 'node:test';
import { eventually } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { NbdClient, openInEveryFormat } from '../../support/nbd-client.js';
import { Cmd, Flag, requestBytes, Wire } from '../../support/nbd-wire.js';
import { GIB, KIB, MIB, scratchFile, seededBytes } from '../../support/scratch.js';

const SIZE = 10 * GIB;
const DATA = seededBytes('data', 128 * KIB);
const [DATA_CHUNK, HOLE_CHUNK] = [1, 2];

test('transmission', async (t) => {
  const path = await scratchFile(t, SIZE, [[MIB, DATA]]);
  const { socket } = await serve(t, [path]);
  const clients = await openInEveryFormat(t, socket);
  const [simple, structured, extended] = clients;

  for (const client of clients) {
    await t.test(`${client.format}: a bad request gets its error, and the connection goes on`, async () => {
      const payload = Buffer.alloc(512, 1);
      const cases = [
        [{ command: Cmd.READ, offset: SIZE - 1, length: 2 }, Wire.EINVAL],
        [{ command: Cmd.READ, offset: 2n ** 64n - 1n, length: 2 }, Wire.EINVAL],
        [{ command: Cmd.READ, length: 32 * MIB + 1 }, client === simple ? Wire.EINVAL : Wire.EOVERFLOW],
        [{ command: Cmd.READ, length: 512, flags: Flag.NO_HOLE }, Wire.EINVAL],
        [{ command: Cmd.WRITE, offset: SIZE - 1, length: 512, payload }, Wire.ENOSPC],
        [{ command: Cmd.WRITE, length: 512, payload, flags: 1 << 9 }, Wire.EINVAL],
        [{ command: Cmd.WRITE, length: 33 * MIB, payload: Buffer.alloc(33 * MIB, 1) }, Wire.EINVAL],
        [{ command: Cmd.ZERO, offset: SIZE, length: 1 }, Wire.ENOSPC],
        [{ command: Cmd.TRIM, offset: SIZE, length: 1 }, Wire.EINVAL],
        [{ command: Cmd.STATUS, offset: SIZE, length: 1 }, Wire.EINVAL],
        [{ command: Cmd.STATUS, length: 0 }, Wire.EINVAL],
        [{ command: Cmd.CACHE, length: 512, flags: Flag.DF }, Wire.EINVAL],
        [{ command: Cmd.FLUSH, length: 512 }, Wire.EINVAL],
        [{ command: 42 }, Wire.EINVAL],
        [{ command: Cmd.READ, length: 0 }, 0],
        [{ command: Cmd.WRITE, length: 0, payload: Buffer.alloc(0) }, 0],
        [{ command: Cmd.CACHE, length: 512, flags: Flag.FUA }, 0],
        [{ command: Cmd.READ, length: 512, cookie: 2n ** 64n - 1n }, 0],
      ];
      for (const [fields, error] of cases) {
        assert.equal(
          (await client.request(fields)).error,
          error,
          `command ${fields.command} of ${fields.length} bytes`,
        );
      }
      assert.deepEqual(await client.read(0, 512), Buffer.alloc(512));
      assert.deepEqual(await client.read(MIB + 1, 70_001), DATA.subarray(1, 70_002));
    });
  }

  await t.test('DF needs structured replies, and a payload belongs to WRITE alone', async () => {
    assert.equal((await simple.request({ command: Cmd.READ, length: 512, flags: Flag.DF })).error, Wire.EINVAL);
    assert.equal(
      (await extended.request({ command: Cmd.TRIM, length: 9, payload: Buffer.alloc(9) })).error,
      Wire.EINVAL,
    );
    assert.equal((await extended.read(MIB, 1))[0], DATA[0]);
  });

  await t.test('a read reports holes, unless DF forbids that', async () => {
    await structured.write(3 * GIB + MIB, DATA);
    const read = { command: Cmd.READ, offset: 3 * GIB, length: 2 * MIB };
    const fragmented = await structured.request(read);
    const whole = await structured.request({ ...read, flags: Flag.DF });
    assert.deepEqual([fragmented.chunkTypes, whole.chunkTypes], [[HOLE_CHUNK, DATA_CHUNK, HOLE_CHUNK], [DATA_CHUNK]]);
    assert.ok(whole.data.equals(fragmented.data) && whole.data.subarray(MIB, MIB + DATA.length).equals(DATA));
    await structured.trim(3 * GIB, 2 * MIB);
  });

  await t.test('block status covers lengths of 4 GiB and, with extended headers, more', async () => {
    const head = [
      [MIB, 3],
      [DATA.length, 0],
    ];
    assert.deepEqual(await structured.status(0, 2 ** 32 - 1), [...head, [2 ** 32 - 1 - MIB - DATA.length, 3]]);
    assert.deepEqual(await extended.status(0, SIZE), [...head, [SIZE - MIB - DATA.length, 3]]);
    assert.deepEqual(await structured.status(0, GIB, Flag.REQ_ONE), [[MIB, 3]]);
    assert.deepEqual(await structured.status(2 * MIB, GIB, Flag.REQ_ONE), [[GIB, 3]]);
    assert.deepEqual(await structured.status(MIB, 512, Flag.REQ_ONE), [[512, 0]]);
  });

  await t.test('zeroing takes huge lengths, and NO_HOLE keeps the space', async () => {
    await simple.write(SIZE - DATA.length, DATA);
    await extended.zero(2 * MIB, SIZE - 2 * MIB);
    await simple.trim(2 * MIB, 2 ** 32 - 1);
    assert.deepEqual(await simple.read(SIZE - 512, 512), Buffer.alloc(512));
    assert.ok(statSync(path).blocks * 512 < MIB);
    await simple.zero(4 * MIB, 8 * MIB, Flag.NO_HOLE);
    assert.ok(statSync(path).blocks * 512 >= 8 * MIB);
  });

  await t.test('the largest payload, and more requests than may be in flight', async () => {
    const payload = seededBytes('large', 32 * MIB);
    await Promise.all(clients.map((client, index) => client.write(GIB + index * 32 * MIB + 1, payload)));
    for (const client of clients) assert.ok((await client.read(GIB + 1, 32 * MIB)).equals(payload));
    const bytes = await Promise.all(Array.from({ length: 3000 }, (_, at) => structured.read(MIB + at, 1)));
    assert.deepEqual(Buffer.concat(bytes), DATA.subarray(0, 3000));
  });

  await t.test('a wrong magic or an abusive payload closes that connection alone', async (t) => {
    for (const bytes of [Buffer.alloc(28, 1), requestBytes('simple', { command: Cmd.WRITE, length: 2 ** 31 })]) {
      const client = await NbdClient.open(t, socket, { format: 'simple' });
      client.socket.write(bytes);
      await client.closed;
    }
    assert.deepEqual(await simple.read(MIB, 512), DATA.subarray(0, 512));
  });
});

test('writes followed by DISC are carried out, even if the client has left', async (t) => {
  const path = await scratchFile(t, MIB);
  const gateway = await serve(t, [path]);
  const client = await NbdClient.open(t, gateway.socket, { format: 'simple' });
  await client.flush();
  gateway.child.kill('SIGSTOP');
  const write = requestBytes('simple', { command: Cmd.WRITE, length: 4, payload: Buffer.from('kept') });
  await once(client.socket.end(Buffer.concat([write, requestBytes('simple', { command: Cmd.DISC })])), 'finish');
  client.socket.destroy();
  gateway.child.kill('SIGCONT');
  await eventually('the write', () => readFileSync(path).toString('latin1', 0, 4) === 'kept');
});

test('a read-only export refuses every change', async (t) => {
  const path = await scratchFile(t, MIB, [[0, DATA]]);
  const client = await NbdClient.open(t, (await serve(t, [path, '--read-only'])).socket);
  assert.equal(client.exportFlags & 2, 2);
  for (const fields of [
    { command: Cmd.WRITE, payload: Buffer.alloc(4096) },
    { command: Cmd.ZERO },
    { command: Cmd.TRIM },
  ]) {
    assert.equal((await client.request({ ...fields, length: 4096 })).error, Wire.EPERM);
  }
  await client.flush();
  assert.deepEqual(readFileSync(path).subarray(0, DATA.length), DATA);
});

test('a file that is cut short gives errors, never zeroes; one that grows can be used', async (t) => {
  const path = await scratchFile(t, MIB, [[0, seededBytes('all', MIB)]]);
  const [other, client] = await openInEveryFormat(t, (await serve(t, [path])).socket);
  truncateSync(path, 4096);
  await assert.rejects(client.read(0, 8192), { error: Wire.EIO });
  // The kernel may still cache the lost pages. Then the reply has begun when they turn out to be gone.
  await assert.rejects(other.read(0, 512 * KIB), /NBD error 5|closed/);
  assert.deepEqual(await client.status(0, MIB), [[MIB, 0]]);
  truncateSync(path, 2 * MIB);
  await client.write(MIB, DATA);
  assert.deepEqual(await client.read(MIB, DATA.length), DATA);
});
