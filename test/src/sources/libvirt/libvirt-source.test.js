import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { resolveSource } from '#dist/src/sources/resolve.js';
import { attemptBlockgate, blockgate } from '../../../../scripts/lib/run.js';
import { ceph } from '../../../support/ceph.js';
import { serve } from '../../../support/gateway.js';
import { NbdClient } from '../../../support/nbd-client.js';
import { needsCeph } from '../../../support/needs.js';
import { MIB, scratchFolder } from '../../../support/scratch.js';
import { scratchNamespace } from '../../pools/rbd-scratch.js';

const RBD_POOL = readFileSync(new URL('fixtures/rbd-pool.xml', import.meta.url), 'utf8');
const UUID = '0a81f5b2-8403-4b23-b8d6-21ccc2f80d6f';
const KEY = Buffer.alloc(28, 'not a key').toString('base64');
const dirPool = (path) => `<pool type='dir'><name>x</name><target><path>${path}</path></target></pool>`;

/** Writes a definition, and one secret beside it. */
function define(t, definition, key = KEY) {
  const folder = scratchFolder(t);
  writeFileSync(join(folder, 'pool.xml'), definition);
  writeFileSync(join(folder, `${UUID}.base64`), key);
  writeFileSync(
    join(folder, `${UUID}.xml`),
    `<secret><uuid>${UUID}</uuid><usage type='ceph'><name>client.libvirt secret</name></usage></secret>`,
  );
  return { folder, source: `libvirt:${folder}/pool.xml` };
}

function read(t, definition, { suffix = '', key, ceph = {} } = {}) {
  const { folder, source } = define(t, definition, key);
  return resolveSource(source + suffix, { ceph, secretDirectory: folder });
}

test('an rbd pool is the same however it is written', async (t) => {
  const settings = { mon_host: 'mon1.example.org:6789,192.0.2.7,[2001:db8::7]:3300', key: KEY };
  const forms = {
    printed: RBD_POOL,
    'UTF-16 with a mark': Buffer.from(`\ufeff<?xml version="1.0" encoding="UTF-16"?>\n${RBD_POOL}`, 'utf16le'),
    'UTF-16BE without one': Buffer.from(RBD_POOL, 'utf16le').swap16(),
    Windows: `\ufeff${RBD_POOL.replaceAll('\n', '\r\n').replaceAll("'", '"')}`,
    'Latin-1': Buffer.from(`<?xml version='1.0' encoding='ISO-8859-1'?><!-- café -->${RBD_POOL}`, 'latin1'),
    comments: `\n<!-- a -->\n<?xml version='1.0'?>${RBD_POOL.replace('vms', "\n v<!-- <host name='no'/> -->ms ")}`,
    references: RBD_POOL.replace('vms', '&#118;&#x6d;<![CDATA[s]]>'),
    'a UUID in capitals': RBD_POOL.replace(UUID, UUID.toUpperCase()),
    'a usage name': RBD_POOL.replace(`uuid='${UUID}'`, "usage='client.libvirt secret'"),
  };
  for (const [form, definition] of Object.entries(forms)) {
    const { pool } = await read(t, definition, { key: `${KEY}\r\n` });
    assert.deepEqual(pool, { backend: 'rbd', pool: 'vms', namespace: '', ceph: { id: 'libvirt', settings } }, form);
  }
  assert.equal((await read(t, RBD_POOL, { ceph: { keyring: '/k' } })).pool.ceph.settings.key, undefined);
});

test('logical, zfs and dir pools name their volumes', async (t) => {
  assert.deepEqual(
    await read(t, "<pool type='logical'><name>p</name><source><name>vg0</name></source></pool>", { suffix: '#vm@mon' }),
    {
      kind: 'volume',
      pool: { backend: 'lvm', group: 'vg0' },
      volume: 'vm',
      snapshot: 'mon',
    },
  );
  assert.deepEqual(
    (await read(t, "<pool type='zfs'><name>007</name><source><name>tank/vms</name></source></pool>")).pool,
    { backend: 'zfs', dataset: 'tank/vms' },
  );
  assert.deepEqual((await read(t, "<pool type='logical'><name>007</name></pool>")).pool, {
    backend: 'lvm',
    group: '007',
  });
  assert.deepEqual(await read(t, dirPool('/srv/a&amp;b/'), { suffix: '#c#d@e' }), {
    kind: 'volume',
    pool: { backend: 'dir', path: '/srv/a&b' },
    volume: 'c#d@e',
  });
});

test('a definition that cannot be used is refused in one line', async (t) => {
  const refusals = [
    [`<!DOCTYPE pool [<!ENTITY e "/srv">]>${dirPool('&e;')}`, /entities are not expanded/],
    [`<!DOCTYPE pool [<!ENTITY e SYSTEM "pool.xml">]>${dirPool('/&e;')}`, /entit/i],
    ["<pool type='iscsi'><name>x</name></pool>", /"iscsi".*block devices or files by path/],
    ['<domain/>', /holds no <pool>/],
    ["<pool type='dir'>\n<target>\n</pool>", /not valid XML: line 3/],
    ['', /not valid XML/],
    [dirPool('relative'), /absolute <path>/],
    [dirPool('/a</path><path>/b'), /more than one <path>/],
    [Buffer.from(dirPool('/café'), 'latin1'), /UTF-8 in line 1/],
    [RBD_POOL.replace('192.0.2.7', 'a,b'), /<host> named "a,b"/],
    [RBD_POOL.replace('6789', '99999'), /the port "99999"/],
    [RBD_POOL.replace('0a81', 'ffff'), /found no secret ffff/],
    [RBD_POOL.replace(UUID, KEY), /is not a UUID/],
    [RBD_POOL, /is not a Ceph key/, { key: `key = ${KEY}` }],
    [dirPool('/srv'), /cannot be the name of a file/, { suffix: '#../etc/passwd' }],
  ];
  for (const [definition, pattern, options] of refusals) {
    await assert.rejects(read(t, definition, options), ({ name, message }) => {
      assert.match(message, pattern);
      return name === 'BlockgateError' && !message.includes('\n') && !message.includes(KEY);
    });
  }
});

test('a definition and its secret alone reach a real cluster, and the key shows nowhere', needsCeph(), async (t) => {
  const { prefix } = await scratchNamespace(t);
  const [, port] = /127\.0\.0\.1:(\d+)/.exec(readFileSync(process.env.CEPH_CONF, 'utf8'));
  const definition = `<pool type='rbd'><name>p</name><source><host name='127.0.0.1' port='${port}'/><name>${prefix.slice(0, -1)}</name>
    <auth type='ceph' username='admin'><secret usage='client.libvirt secret'/></auth></source></pool>`;
  const key = await ceph(['auth', 'get-key', 'client.admin']);
  const { folder, source } = define(t, definition, key);
  const env = { CEPH_CONF: join(folder, 'empty.conf') };
  writeFileSync(env.CEPH_CONF, '');
  await blockgate(['vol', 'create', `${source}#vm`, '1M', '--secrets', folder], { env });
  const gateway = await serve(t, [source, '--secrets', folder, '--log-level', 'debug'], { env });
  assert.equal((await NbdClient.open(t, gateway.socket, { name: 'vm' })).sizeBytes, MIB);
  const info = await blockgate(['vol', 'info', `${source}#vm`, '--json', '--secrets', folder], { env });

  const wrongKey = `${key.slice(0, 20)}AAAAAAAA${key.slice(28)}`;
  writeFileSync(join(folder, `${UUID}.base64`), wrongKey);
  const { stderr } = await attemptBlockgate(['vol', 'list', source, '--secrets', folder], { env });
  assert.match(stderr, /^blockgate: [^\n]*Ceph[^\n]*\n$/);
  assert.ok(!(gateway.log + info + stderr).includes(key.slice(0, 20)));
});
