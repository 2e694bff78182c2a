import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { test } from 'node:test';
import { connect } from 'node:tls';
import { attempt, run } from '../../../scripts/lib/run.js';
import { createAuthority, createKeyFile } from '../../../scripts/lib/tls.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { Err, goData, Opt, Rep } from '../../support/nbd-wire.js';
import { needsPrograms } from '../../support/needs.js';
import { defer, MIB, seededBytes } from '../../support/scratch.js';
import { folderWithDisks, hangUp, serveConfig } from '../../support/service.js';

const withCertificate = ({ port }, folder, name = 'a') => `nbds://localhost:${port}/${name}?tls-certificates=${folder}`;
const withKey = ({ port }, user, file, name = 'a') => `nbds://${user}@localhost:${port}/${name}?tls-psk-file=${file}`;
const isAdmitted = async (uri) => (await attempt('nbdinfo', ['--size', uri])).status === 0;

async function serveWithBoth(t, extra = {}) {
  const folder = folderWithDisks(t, ['a']);
  const authority = await createAuthority(join(folder, 'ca'));
  const certificates = await authority.server();
  const keys = createKeyFile(folder, ['alice', 'bob']);
  const config = {
    'tls-certificates': certificates,
    'tls-verify-peer': true,
    'tls-psk': 'keys.psk',
    exports: { a: 'a.img' },
    ...extra,
  };
  return { folder, authority, certificates, keys, config, gateway: await serveConfig(t, folder, config) };
}

/** A libnbd client that stays connected. Resolves to a function that tells whether it can still read. */
async function holdOpen(t, uri) {
  const script = `
import nbd, sys
handle = nbd.NBD()
handle.set_uri_allow_local_file(True)
handle.connect_uri(sys.argv[1])
for _ in sys.stdin:
    try:
        print(len(handle.pread(1, 0)), flush=True)
    except nbd.Error:
        print(0, flush=True)`;
  const child = spawn('/usr/bin/python3', ['-c', script, uri], { stdio: ['pipe', 'pipe', 'inherit'] });
  defer(t, () => child.kill());
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const canRead = async () => child.stdin.write('\n') && (await lines.next()).value === '1';
  assert.ok(await canRead());
  return canRead;
}

test(
  'libnbd and qemu carry data with certificates and with keys',
  needsPrograms('certtool', 'nbdcopy', 'qemu-img'),
  async (t) => {
    const { folder, authority, keys, gateway } = await serveWithBoth(t);
    const carol = await authority.client('carol');
    const [original, copy] = [join(folder, 'original'), join(folder, 'copy')];
    const qemuDisk = `driver=nbd,host=localhost,port=${gateway.port},export=a,tls-creds=tls`;
    for (const [uri, qemuCredentials] of [
      [withCertificate(gateway, carol), `tls-creds-x509,dir=${carol}`],
      [withKey(gateway, 'alice', keys), `tls-creds-psk,dir=${folder},username=alice`],
    ]) {
      const qemu = ['convert', '--object', `${qemuCredentials},id=tls,endpoint=client`];
      writeFileSync(original, seededBytes(uri, 4 * MIB));
      await run('nbdcopy', ['--flush', original, uri]);
      await run('qemu-img', [...qemu, '--image-opts', qemuDisk, copy]);
      assert.ok(readFileSync(copy).equals(readFileSync(original)));

      writeFileSync(original, seededBytes(qemuCredentials, 4 * MIB));
      await run('qemu-img', [...qemu, '-n', '-f', 'raw', original, '--target-image-opts', qemuDisk]);
      await run('nbdcopy', [uri, copy]);
      assert.ok(readFileSync(copy).equals(readFileSync(original)));
      assert.ok(readFileSync(join(folder, 'a.img')).equals(readFileSync(original)));
    }
  },
);

test('plaintext, wrong keys and bad certificates are refused', needsPrograms('certtool', 'nbdinfo'), async (t) => {
  const { folder, authority, certificates, gateway } = await serveWithBoth(t);
  const plain = await NbdClient.greet(t, gateway.socket);
  for (const [option, data] of [[Opt.LIST], [Opt.GO, goData('a')]]) {
    assert.deepEqual(
      (await plain.option(option, data)).map(({ type }) => type),
      [Err.TLS_REQD],
    );
  }
  assert.equal(await isAdmitted(gateway.uri('a')), false);

  const otherKeys = createKeyFile(join(folder, 'other'), ['alice', 'mallory']);
  for (const user of ['alice', 'mallory']) assert.equal(await isAdmitted(withKey(gateway, user, otherKeys)), false);

  const foreign = await (await createAuthority(join(folder, 'foreign'))).client('carol');
  copyFileSync(join(certificates, 'ca-cert.pem'), join(foreign, 'ca-cert.pem'));
  const dates = ['activation_date = "2001-01-01 00:00:00"', 'expiration_date = "2002-01-01 00:00:00"'];
  const expired = await authority.client('late', ['tls_www_client', ...dates]);
  const forServers = await authority.client('web', ['tls_www_server']);
  for (const client of [foreign, expired, forServers, join(folder, 'ca')]) {
    assert.equal(await isAdmitted(withCertificate(gateway, client)), false, client);
  }
  await gateway.waitForLog(/certificate has expired/);
  await gateway.waitForLog(/not meant for TLS clients/);
  assert.doesNotMatch(gateway.log, /client connected/);
  assert.ok(await isAdmitted(withCertificate(gateway, await authority.client('carol'))));
});

test(
  'TLS 1.2 works, and a certificate of another authority is refused even when it is sent unasked',
  needsPrograms('certtool'),
  async (t) => {
    const { folder, authority, gateway } = await serveWithBoth(t);
    async function go(clientFolder) {
      const plain = await NbdClient.greet(t, gateway.socket);
      assert.equal((await plain.option(Opt.STARTTLS))[0].type, Rep.ACK);
      const [cert, key] = ['cert', 'key'].map((part) => readFileSync(join(clientFolder, `client-${part}.pem`)));
      const ca = readFileSync(join(folder, 'ca/ca-cert.pem'));
      const socket = connect({ socket: plain.socket, servername: 'localhost', maxVersion: 'TLSv1.2', ca, cert, key });
      return (await new NbdClient(socket).option(Opt.GO, goData('a'))).at(-1).type;
    }
    assert.equal(await go(await authority.client('carol')), Rep.ACK);
    await assert.rejects(go(await (await createAuthority(join(folder, 'foreign'))).client('carol')), /closed/);
    await gateway.waitForLog(/not signed by ca-cert\.pem/);
  },
);

test('identities decide who sees and who writes an export', needsPrograms('certtool', 'nbdinfo'), async (t) => {
  const allow = [
    'id=alice',
    { identities: ['bob', 'carol'], 'read-only': true },
    'id=CN=dave,O=Example',
    'id=O=Example,CN=dora',
  ];
  const { authority, keys, gateway } = await serveWithBoth(t, { tls: 'on', allow });
  const view = async (uri) => {
    const { exports } = JSON.parse(await run('nbdinfo', ['--list', '--json', uri]));
    return exports.map((each) => (each.is_read_only ? 'ro' : 'rw')).join();
  };
  assert.equal(await view(withKey(gateway, 'alice', keys)), 'rw');
  assert.equal(await view(withKey(gateway, 'bob', keys)), 'ro');
  assert.equal(await view(withCertificate(gateway, await authority.client('carol'))), 'ro');
  for (const name of ['dave', 'dora'])
    assert.equal(await view(withCertificate(gateway, await authority.client(name))), 'rw');
  const erin = withCertificate(gateway, await authority.client('erin'));
  for (const uri of [erin, gateway.uri('a')]) assert.deepEqual([await view(uri), await isAdmitted(uri)], ['', false]);
});

test(
  'one identity writes at a time, though all come from one host',
  needsPrograms('/usr/bin/python3', 'certtool', 'nbdinfo'),
  async (t) => {
    const { keys, gateway } = await serveWithBoth(t, { 'single-writer': true });
    await holdOpen(t, withKey(gateway, 'alice', keys));
    assert.equal(await isAdmitted(withKey(gateway, 'alice', keys)), true);
    assert.equal(await isAdmitted(withKey(gateway, 'bob', keys)), false);
  },
);

test(
  'a reload drains exactly the clients whose key or certificate was withdrawn',
  needsPrograms('/usr/bin/python3', 'certtool', 'nbdinfo'),
  async (t) => {
    const { authority, certificates, keys, gateway } = await serveWithBoth(t);
    const [carol, dave] = [await authority.client('carol'), await authority.client('dave')];
    const uris = [
      ...['alice', 'bob'].map((user) => withKey(gateway, user, keys)),
      ...[carol, dave].map((client) => withCertificate(gateway, client)),
    ];
    const clients = await Promise.all(uris.map((uri) => holdOpen(t, uri)));
    writeFileSync(keys, readFileSync(keys, 'utf8').replace('bob', '#bob'));
    await authority.revoke(dave, certificates);
    assert.equal(await gateway.reload(), 'reloaded');
    await gateway.waitForLog(/(client disconnected.*){2}/s);
    assert.deepEqual(await Promise.all(clients.map((canRead) => canRead())), [true, false, true, false]);
    assert.equal(await isAdmitted(uris[3]), false);
  },
);

test('requiring TLS at a reload drains the plain clients', needsPrograms('certtool'), async (t) => {
  const { config, gateway } = await serveWithBoth(t, { tls: 'on' });
  const plain = await NbdClient.open(t, gateway.socket);
  await gateway.reload({ ...config, tls: 'require' });
  await plain.closed;
  assert.match(gateway.log, /TLS is required now/);
});

test(
  'SIGHUP without a file renews certificates, and keeps the old ones if the new are broken',
  needsPrograms('/usr/bin/python3', 'certtool', 'nbdinfo'),
  async (t) => {
    const folder = folderWithDisks(t, ['a']);
    const certificates = await (await createAuthority(join(folder, 'old'))).server(join(folder, 'tls'));
    const gateway = await serve(t, [
      join(folder, 'a.img'),
      '--tls-certificates',
      certificates,
      '--listen',
      '127.0.0.1:0',
    ]);
    const [, port] = /listening on 127\.0\.0\.1:(\d+)/.exec(gateway.log);
    const trusting = (name) => withCertificate({ port }, join(folder, name), '');
    const canRead = await holdOpen(t, trusting('old'));
    const renewed = await createAuthority(join(folder, 'new'));

    writeFileSync(join(certificates, 'server-cert.pem'), 'half written');
    assert.match(await hangUp(gateway), /reload failed/);
    assert.deepEqual([await isAdmitted(trusting('old')), await isAdmitted(trusting('new'))], [true, false]);

    await renewed.server(certificates);
    assert.equal(await hangUp(gateway), 'reloaded');
    assert.deepEqual([await isAdmitted(trusting('old')), await isAdmitted(trusting('new'))], [false, true]);
    assert.ok(await canRead());
  },
);
