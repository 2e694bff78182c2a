import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { attempt, eventually, run } from '../../../scripts/lib/run.js';
import { createKeyFile } from '../../../scripts/lib/tls.js';
import { NbdClient } from '../../support/nbd-client.js';
import { goData, Opt, Rep } from '../../support/nbd-wire.js';
import { needsPrograms } from '../../support/needs.js';
import { defer } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';

/** Opens connections that never say a word. Resolves to a function that counts those still open. */
async function loiter(t, options, count) {
  const sockets = [];
  defer(t, () => sockets.map((socket) => socket.destroy()));
  while (sockets.length < count) {
    const socket = connect(options)
      .on('error', () => {})
      .resume();
    sockets.push(socket);
    await once(socket, 'connect');
  }
  return () => sockets.filter((socket) => !socket.closed).length;
}

describe('clients that are kept out', { concurrency: true }, () => {
  test('the log names the rules, and the client learns nothing', async (t) => {
    const allow = ['127.0.0.2', '192.0.2.0/24'];
    const config = { exports: { a: { source: 'a.img', allow } }, pools: { p: { source: './', allow } } };
    const gateway = await serveConfig(t, folderWithDisks(t, ['a']), config);
    const answerTo = (name) =>
      NbdClient.open(t, gateway.socket, { name }).catch(({ message }) => message.replace(`"${name}"`, ''));
    const unknown = await answerTo('none');
    assert.deepEqual([await answerTo('a'), await answerTo('p/a.img')], [unknown, unknown]);
    await gateway.waitForLog(
      /no allow rule of the export \\"a\\" admits it: rule 1 .*127\.0\.0\.2.*; rule 2 .*192\.0\.2\.0/,
    );
    await gateway.waitForLog(/no allow rule of the pool that would hold \\"p\/a\.img/);
  });

  test('the log tells a wrong key from an unknown user, and from no TLS', needsPrograms('nbdinfo'), async (t) => {
    const folder = folderWithDisks(t, ['a']);
    const [right, wrong] = [createKeyFile(folder, ['alice']), createKeyFile(join(folder, 'other'), ['alice', 'bob'])];
    const gateway = await serveConfig(t, folder, { exports: { a: 'a.img' }, 'tls-psk': right });
    const args = (user, keys) => ['--size', `nbds+unix://${user}@/a?socket=${gateway.socket}&tls-psk-file=${keys}`];
    const [wrongKey, wrongUser] = [
      await attempt('nbdinfo', args('alice', wrong)),
      await attempt('nbdinfo', args('bob', wrong)),
    ];
    assert.deepEqual([wrongKey.status, wrongUser.status], [1, 1]);
    await gateway.waitForLog(/a wrong pre-shared key for the user \\"alice/);
    await gateway.waitForLog(/the unknown user \\"bob/);
    await attempt('nbdinfo', [gateway.uri('a')]);
    await gateway.waitForLog(/it did not start TLS/);
    assert.equal(await run('nbdinfo', args('alice', right)), '4194304\n');
  });

  test('silent connections take no NBD slot, and make way for each other first', async (t) => {
    const config = { exports: { a: 'a.img' }, 'max-connections': 2, 'handshake-timeout': 600 };
    const gateway = await serveConfig(t, folderWithDisks(t, ['a']), config);
    const slow = await NbdClient.greet(t, gateway.from('127.0.0.3'));
    const countOpen = await loiter(t, gateway.from('127.0.0.2'), 400);
    await eventually('the oldest to be closed', () => countOpen() < 260);
    await (await NbdClient.open(t, gateway.from('127.0.0.2'))).read(0, 1);
    assert.equal((await slow.option(Opt.GO, goData('a'))).at(-1).type, Rep.ACK);
    await gateway.waitForLog(/unfinished NBD handshakes, so the oldest from 127\.0\.0\.2 is closed/);
  });

  test('silent connections do not shut the HTTP port', async (t) => {
    const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { exports: { a: 'a.img' } });
    await loiter(t, { host: '127.0.0.1', port: Number(gateway.http.split(':')[1]) }, 300);
    assert.equal((await gateway.fetch('/ready')).status, 200);
  });
});
