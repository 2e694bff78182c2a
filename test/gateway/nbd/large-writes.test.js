/** Large writes that follow each other go from the socket to a local volume through a pipe. */
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, readlinkSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../../scripts/lib/run.js';
import { mounted } from '../../support/filesystems.js';
import { serve, startBlockgate } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { Cmd, Flag, Wire } from '../../support/nbd-wire.js';
import { needsRoot } from '../../support/needs.js';
import { KIB, MIB, scratchFile, seededBytes } from '../../support/scratch.js';

const SIZE = 16 * MIB;
const FIRST = seededBytes('first', MIB);
const DATA = seededBytes('data', MIB);

const pipeCount = (pid) =>
  readdirSync(`/proc/${pid}/fd`).filter((fd) => readlinkSync(`/proc/${pid}/fd/${fd}`).startsWith('pipe:')).length;

/** With a client whose next large write takes the pipe. */
async function servePrimed(t, path) {
  const gateway = await serve(t, [`disk=${path}`]);
  const client = await NbdClient.open(t, gateway.socket);
  await client.write(0, FIRST);
  return Object.assign(gateway, { client });
}

/** Returns the request's answer, and its bytes, which the caller sends. */
function unsentWrite(client, offset, payload) {
  let bytes;
  client.socket.write = (written) => (bytes = written);
  const answered = client.write(offset, payload);
  delete client.socket.write;
  return { answered, send: (from, to) => new Promise((sent) => client.socket.write(bytes.subarray(from, to), sent)) };
}

test('they land at any alignment and of any size, from several connections, past those that are refused', async (t) => {
  const path = await scratchFile(t, SIZE);
  const { client, socket, child } = await servePrimed(t, path);
  const other = await NbdClient.open(t, socket);
  const before = pipeCount(child.pid);
  const model = Buffer.concat([FIRST], SIZE);
  const write = (writer, offset, length, flags) =>
    writer.write(
      offset,
      model.fill(seededBytes(offset, length), offset, offset + length).subarray(offset, offset + length),
      flags,
    );
  await write(client, MIB + 1, 256 * KIB + 3, Flag.FUA);
  assert.equal(pipeCount(child.pid), before + 2);
  await assert.rejects(client.write(SIZE - 5, DATA), { error: Wire.ENOSPC });
  const withBadFlags = { command: Cmd.WRITE, offset: 0, length: MIB, payload: DATA, flags: Flag.NO_HOLE };
  assert.equal((await client.request(withBadFlags)).error, Wire.EINVAL);
  await write(client, 3 * MIB - 512, 12 * MIB);
  await Promise.all(
    Array.from({ length: 12 }, (_, at) => write(at % 2 ? client : other, (at + 2) * MIB + 7, MIB - at)),
  );
  assert.ok(readFileSync(path).equals(model));
});

test('one that comes in more pieces than a pipe holds lands too', async (t) => {
  const path = await scratchFile(t, SIZE);
  const { client } = await servePrimed(t, path);
  const { answered, send } = unsentWrite(client, MIB, DATA);
  await send(0, 28);
  for (let at = 28; at < MIB + 28; at += 512) await send(at, at + 512);
  await answered;
  assert.ok(readFileSync(path).equals(Buffer.concat([FIRST, DATA], SIZE)));
});

test('half of one never lands, and leaves nothing for the next', async (t) => {
  const path = await scratchFile(t, SIZE);
  const { client, socket } = await servePrimed(t, path);
  const { answered, send } = unsentWrite(client, 8 * MIB, DATA);
  await send(0, MIB / 2);
  await sleep(100);
  client.socket.destroy();
  await assert.rejects(answered);
  const next = await NbdClient.open(t, socket);
  for (const offset of [MIB, 2 * MIB]) await next.write(offset, DATA);
  assert.ok(readFileSync(path).equals(Buffer.concat([FIRST, DATA, DATA], SIZE)));
});

test('half of one passes to the gateway that replaces this one', async (t) => {
  const path = await scratchFile(t, SIZE);
  const { client, socket, exited } = await servePrimed(t, path);
  const { answered, send } = unsentWrite(client, MIB, DATA);
  await send(0, MIB / 2);
  await startBlockgate(t, ['serve', '--replace', `disk=${path}`, '--socket', socket]);
  assert.equal(await exited, 0);
  await Promise.all([send(MIB / 2), answered]);
  assert.ok(readFileSync(path).equals(Buffer.concat([FIRST, DATA], SIZE)));
});

test('one fails if the file was cut short, or the disk fills up under it', needsRoot(), async (t) => {
  const path = join(await mounted(t, '-t', 'tmpfs', '-o', 'size=1536K', 'tmpfs'), 'disk');
  await run('truncate', ['--size', SIZE, path]);
  const { client } = await servePrimed(t, path);
  await assert.rejects(client.write(MIB, DATA), { error: Wire.ENOSPC });
  await client.write(0, DATA);
  truncateSync(path, MIB);
  await assert.rejects(client.write(MIB, DATA.subarray(0, 256 * KIB)), { error: Wire.EIO });
  assert.ok(readFileSync(path).equals(DATA));
});
