import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import {
  Cmd,
  counted,
  Err,
  goData,
  join,
  metaData,
  Opt,
  optionBytes,
  Rep,
  u16,
  u32,
  u64,
  Wire,
} from '../../support/nbd-wire.js';
import { MIB, scratchFile } from '../../support/scratch.js';

const types = (replies) => replies.map(({ type }) => type);

test('the handshake', async (t) => {
  const { socket } = await serve(t, [
    `a=${await scratchFile(t, MIB, [[0, Buffer.from('first')]])}`,
    `ü b=${await scratchFile(t, 2 * MIB)}`,
  ]);

  await t.test('closes on an unknown client flag, a wrong magic, or an absurd option length', async (t) => {
    await (await NbdClient.greet(t, socket, 7)).closed;
    for (const bytes of [join('IHAVEOPX', u32(3), u32(0)), join('IHAVEOPT', u32(3), u32(2 ** 31))]) {
      const client = await NbdClient.greet(t, socket);
      client.socket.write(bytes);
      await assert.rejects(client.receive(1), /closed/);
    }
  });

  await t.test('refuses bad options and goes on', async (t) => {
    const client = await NbdClient.greet(t, socket);
    const cases = [
      [99, Buffer.alloc(MIB), Err.UNSUP],
      [Opt.GO, Buffer.alloc(MIB), Err.TOO_BIG],
      [Opt.LIST, Buffer.from('x'), Err.INVALID],
      [Opt.STRUCTURED, Buffer.from('x'), Err.INVALID],
      [Opt.EXTENDED, Buffer.from('x'), Err.INVALID],
      [Opt.STARTTLS, undefined, Err.POLICY],
      [Opt.GO, join(u32(100), 'a', u16(0)), Err.INVALID],
      [Opt.GO, join(counted('a'), u16(2), u16(3)), Err.INVALID],
      [Opt.GO, join(goData('a'), 'x'), Err.INVALID],
      [Opt.GO, goData('a\0'), Err.INVALID],
      [Opt.GO, join(u32(1), [0xff], u16(0)), Err.INVALID],
      [Opt.GO, goData('x'.repeat(4097)), Err.TOO_BIG],
      [Opt.GO, goData('missing'), Err.UNKNOWN],
      [Opt.INFO, goData(''), Err.UNKNOWN],
      [Opt.SET_META, metaData('a', ['base:allocation']), Err.INVALID],
      [Opt.LIST_META, join(counted('a'), u32(2 ** 32 - 1)), Err.INVALID],
    ];
    for (const [option, data, expected] of cases)
      assert.deepEqual(types(await client.option(option, data)), [expected]);
    assert.deepEqual(types(await client.option(Opt.GO, goData('a'))), [Rep.INFO, Rep.ACK]);
  });

  await t.test('lists and describes exports', async (t) => {
    const client = await NbdClient.greet(t, socket);
    assert.deepEqual(
      (await client.option(Opt.LIST)).map(({ data }) => data.toString('utf8', 4)),
      ['a', 'ü b', ''],
    );
    const [size, name, blockSizes] = (await client.option(Opt.INFO, goData('ü b', [1, 3, 77]))).map(({ data }) => data);
    assert.deepEqual(size, join(u16(0), u64(2 * MIB), u16(0b1101_0110_1101)));
    assert.deepEqual(name, join(u16(1), 'ü b'));
    assert.deepEqual(blockSizes, join(u16(3), u32(1), u32(4096), u32(32 * MIB)));
    assert.deepEqual(types(await client.option(Opt.ABORT, Buffer.from('ignored'))), [Rep.ACK]);
    await client.closed;
  });

  await t.test('EXPORT_NAME pads unless told not to, and closes for an unknown name', async (t) => {
    for (const [flags, replyBytes] of [
      [1, 134],
      [3, 10],
    ]) {
      const client = await NbdClient.greet(t, socket, flags);
      client.socket.write(optionBytes(Opt.EXPORT_NAME, Buffer.from('a')));
      assert.equal((await client.receive(replyBytes)).readBigUInt64BE(), BigInt(MIB));
      assert.equal(String(await client.startTransmission('simple').read(0, 5)), 'first');
    }
    const client = await NbdClient.greet(t, socket);
    client.socket.write(optionBytes(Opt.EXPORT_NAME, Buffer.from('missing')));
    await assert.rejects(client.receive(1), /closed/);
  });

  await t.test('meta contexts follow the rules for wildcards', async (t) => {
    const client = await NbdClient.greet(t, socket);
    await client.option(Opt.STRUCTURED);
    const names = async (option, queries) =>
      (await client.option(option, metaData('a', queries))).slice(0, -1).map(({ data }) => data.toString('utf8', 4));
    assert.deepEqual(await names(Opt.LIST_META, []), ['base:allocation']);
    assert.deepEqual(await names(Opt.LIST_META, ['base:', 'other:x']), ['base:allocation']);
    assert.deepEqual(await names(Opt.SET_META, []), []);
    assert.deepEqual(await names(Opt.SET_META, ['base:']), []);
    assert.deepEqual(await names(Opt.SET_META, ['base:allocation', 'base:allocation', 'x:y']), ['base:allocation']);
  });

  await t.test('a selection counts only for its export, and a failed one wipes it', async (t) => {
    for (const [secondSelection, exportName] of [
      [undefined, 'ü b'],
      [metaData('missing', []), 'a'],
    ]) {
      const client = await NbdClient.greet(t, socket);
      await client.option(Opt.STRUCTURED);
      await client.option(Opt.SET_META, metaData('a', ['base:allocation']));
      if (secondSelection) await client.option(Opt.SET_META, secondSelection);
      await client.option(Opt.GO, goData(exportName));
      const reply = await client.startTransmission('structured').request({ command: Cmd.STATUS, length: 512 });
      assert.equal(reply.error, Wire.EINVAL);
    }
  });

  await t.test('extended headers rule out structured replies and EXPORT_NAME', async (t) => {
    const client = await NbdClient.greet(t, socket);
    assert.deepEqual(types(await client.option(Opt.STRUCTURED)), [Rep.ACK]);
    assert.deepEqual(types(await client.option(Opt.EXTENDED)), [Rep.ACK]);
    assert.deepEqual(types(await client.option(Opt.STRUCTURED)), [Err.EXT_REQD]);
    client.socket.write(optionBytes(Opt.EXPORT_NAME, Buffer.from('a')));
    await assert.rejects(client.receive(1), /closed/);
  });
});
