import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { loadServiceConfig } from '#dist/src/service/config/service-config.js';
import { parseAccessRule } from '#dist/src/service/config/values.js';
import { formatSource } from '#dist/src/sources/source.js';
import { readKeyFile } from '#dist/src/text/key-file.js';
import { ROOT } from '../../../../scripts/lib/run.js';
import { createKeyFile } from '../../../../scripts/lib/tls.js';
import { MIB, scratchFolder } from '../../../support/scratch.js';

function load(folder, content, invocation = {}) {
  writeFileSync(join(folder, 'c.yaml'), content);
  return loadServiceConfig({ sources: [], flags: {}, ...invocation }, join(folder, 'c.yaml'));
}

const SAMPLE = `# Grüße
listen: [127.0.0.1:1, "[::1]:2"]
socket: run/nbd.sock
tls: off
cache-size: 64M
max-iops: 100
exports:
  1.10: a.img
  no: &shared
    source: file:sub/ü.img
    read-only: yes
    max-iops: 0
    max-bandwidth: 2M/s
    allow:
      - 192.0.2.0/24,ro
      - networks: unix
        identities: [007, "CN=b,O=c"]
  __proto__:
    <<: *shared
    source: rbd:pool/image@snap
    keyring: ceph/keyring
pools:
  "": images/
`;

test('the file gives listeners, exports, pools and limits, with paths relative to itself', async (t) => {
  const folder = scratchFolder(t);
  const { gateway } = await load(folder, SAMPLE);
  assert.deepEqual(gateway.listeners, [
    { host: '127.0.0.1', port: 1 },
    { host: '::1', port: 2 },
    { path: join(folder, 'run/nbd.sock') },
  ]);
  assert.equal(gateway.cacheSizeBytes, 64 * MIB);
  assert.deepEqual(
    gateway.exports.map(({ name, source, readOnly, limits }) => [
      name,
      formatSource(source),
      readOnly,
      ...Object.values(limits),
    ]),
    [
      ['1.10', `file:${folder}/a.img`, false, 100, undefined],
      ['no', `file:${folder}/sub/ü.img`, true, undefined, 2 * MIB],
      ['__proto__', 'rbd:pool/image@snap', true, undefined, 2 * MIB],
      ['', `file:${folder}/images/`, false, 100, undefined],
    ],
  );
  assert.deepEqual(gateway.exports[1].allow, [
    { networks: ['192.0.2.0/24'], identities: undefined, readOnly: true },
    { networks: ['unix'], identities: ['007', 'CN=b,O=c'], readOnly: false },
  ]);
  assert.equal(gateway.exports[2].source.pool.ceph.keyring, join(folder, 'ceph/keyring'));
});

const SAVED_FORMS = {
  'a byte-order mark': (text) => `\ufeff${text}`,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'UTF-16LE': (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'UTF-16BE without a mark': (text) => Buffer.from(text, 'utf16le').swap16(),
};

test('other encodings and line ends give the same configuration, keys and line numbers', async (t) => {
  const folder = scratchFolder(t);
  const expected = await load(folder, SAMPLE);
  for (const [form, save] of Object.entries(SAVED_FORMS)) {
    assert.deepEqual(await load(folder, save(SAMPLE)), expected, form);
    await assert.rejects(load(folder, save(SAMPLE.replace('max-bandwidth', 'bandwidth'))), /c\.yaml:13: /, form);
    writeFileSync(join(folder, 'keys'), save('jörg:00FF\n\n#db01:abcd\n bob : 0102 \n'));
    assert.deepEqual(Object.fromEntries(await readKeyFile(join(folder, 'keys'))), { jörg: '00ff', bob: '0102' }, form);
  }
});

test('flags override the file, at its top level and in each export', async (t) => {
  const flags = { readOnly: false, maxIops: 7, listen: [{ host: '::1', port: 9 }], allow: [parseAccessRule('unix')] };
  const { gateway } = await load(scratchFolder(t), SAMPLE, { flags, sources: ['no=/other.img'] });
  assert.deepEqual(gateway.listeners[0], { host: '::1', port: 9 });
  assert.equal(gateway.listeners.length, 2);
  const sources = gateway.exports.filter(({ name }) => name === 'no').map(({ source }) => formatSource(source));
  assert.deepEqual(sources, ['file:/other.img']);
  for (const { readOnly, limits, allow } of gateway.exports) {
    assert.deepEqual([readOnly, limits.operationsPerSecond, allow], [false, 7, flags.allow]);
  }
});

test('the default listener is used only when there is no other, and inherited sockets replace those of the file', async (t) => {
  const listeners = async (...args) => (await load(scratchFolder(t), ...args)).gateway.listeners;
  assert.deepEqual(await listeners('exports: {}'), [{ host: '127.0.0.1', port: 10809 }]);
  assert.deepEqual(await listeners('exports: {}\nsocket: /s'), [{ path: '/s' }]);
  assert.deepEqual(await listeners(SAMPLE, { inherited: [{ fd: 3 }] }), [{ fd: 3 }]);
});

const FAULTS = [
  ['exports: {}\ncache_size: 1G', ':2: cache_size: unknown key. The nearest valid key is "cache-size"'],
  ['export:\n  a: x', ':1: export: unknown key. The nearest valid key is "exports"'],
  [
    'exports:\n  a:\n    source: x\n    readonly: true',
    ':4: exports.a.readonly: unknown key. The nearest valid key is "read-only"',
  ],
  [
    'exports:\n  a:\n    source: x\n    listen: 1',
    ':4: exports.a.listen: unknown key. It does not belong at this level',
  ],
  [
    'exports: {}\nallow:\n  - unix\n  - identity: a',
    ':4: allow.1.identity: unknown key. The nearest valid key is "identities"',
  ],
  ['exports: {}\nallow:\n  - networks: unix\n  - read-only: true', ':4: allow.1: a rule needs networks or identities'],
  ['exports: {}\nallow:', ':2: allow: the value is missing'],
  ['exports: {}\nallow: [10.0.0.0/8,ro]', ':2: allow.1: "ro" is not a network'],
  ['exports: {}\ncache-size: lots', ':2: cache-size: "lots" is not a size'],
  ['exports: {}\nworkers: 0', ':2: workers: "0" is not a whole number from 1 to 1024'],
  ['exports: {}\nread-only: maybe', ':2: read-only: "maybe" is neither true nor false'],
  ['exports: {}\nhttp: [a, b]', ':2: http: expected a single value'],
  ['exports:\n  a:\n    read-only: true', ':2: exports.a: the key "source" is missing'],
  ['exports:\n  a: x\n  b: rbd:image', ':3: exports.b: "rbd:image" is not a source'],
  ['exports:\n  a: {source: x, size: 1G}', ':2: exports.a: size applies only to rados: and objects: sources'],
  ['exports:\n  a: rbd:pool/', ':2: exports.a: rbd:pool/ is a pool. Move it to "pools"'],
  ['pools:\n  a: rbd:pool/image', ':2: pools.a: rbd:pool/image is not a pool'],
  ['exports:\n  - a.img', ':1: exports: expected lines of "key: value"'],
  ['exports:\n  a: x\n  a: y', ':3: Map keys must be unique'],
  ['exports:\n\ta: x', ':2: Tabs are not allowed as indentation. Indent with spaces'],
  ['exports: {}\nlisten: [::1]:10809', 'put quotes around a value that starts with ['],
  ['exports: {}\n---\nread-only: true', ':2: a second document begins'],
  ['workers: 1\nid:\u00a0a\nexports: {}', ':2: this line holds a no-break space'],
  ['exports: *missing', 'c.yaml: Unresolved alias'],
  ['', 'there is nothing to serve'],
  ['exports: {}\ntls: require', 'there are no credentials'],
  ['exports: {}\ntls-verify-peer: true', 'tls-verify-peer needs certificates'],
];

test('a fault is one line that gives the line, the key and the nearest valid key', async (t) => {
  const folder = scratchFolder(t);
  for (const [text, expected] of FAULTS) {
    await assert.rejects(load(folder, text), ({ name, message }) => {
      assert.ok(name === 'BlockgateError' && message.includes(expected) && !message.includes('\n'), message);
      return true;
    });
  }
});

test('a broken key file is refused without quoting it', async (t) => {
  const path = join(scratchFolder(t), 'keys');
  for (const [text, expected] of [
    ['a:00\n5ec2e7', /:2: expected USER:HEXKEY/],
    ['a:5ec2e7z', /:1: the key is not/],
    ['a:5ec2e7f', /:1: the key is not/],
    ['a:00\na:5ec2e7', /:2: "a" has a key already/],
    ['# a:5ec2e7', /found no key/],
  ]) {
    writeFileSync(path, text);
    await assert.rejects(readKeyFile(path), ({ message }) => expected.test(message) && !message.includes('5ec2e7'));
  }
});

test('a rule is networks, then an identity, then ro', () => {
  const parts = (text) => Object.values(parseAccessRule(text));
  assert.deepEqual(parts('unix, ::1,ro'), [['unix', '::1'], undefined, true]);
  assert.deepEqual(parts('id=ro'), [undefined, ['ro'], false]);
  assert.deepEqual(parts('10.0.0.0/8,unix,id=CN=a b,O=c,ro'), [['10.0.0.0/8', 'unix'], ['CN=a b,O=c'], true]);
  for (const text of ['', 'ro', 'alice', 'id=', 'id=a,id=b', 'id=a,10.0.0.0/8', '10.0.0.0/33', 'ro,unix']) {
    assert.throws(() => parseAccessRule(text), { name: 'BlockgateError' }, text);
  }
});

test('the example configuration is valid, with its optional parts too', async (t) => {
  const folder = scratchFolder(t);
  createKeyFile(folder, ['db1']);
  const example = readFileSync(join(ROOT, 'packaging/blockgate.yaml'), 'utf8');
  const names = async (text) => (await load(folder, text)).gateway.exports.map(({ name }) => name);
  assert.deepEqual(await names(example), ['disk']);
  assert.deepEqual(await names(example.replace(/^( *)#(?! \S)/gm, '$1')), ['disk', 'database', 'images']);
});
