import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import fc from 'fast-check';
import { parseSource } from '#dist/src/service/config/values.js';
import { parseNbdUri } from '#dist/src/sources/remote/nbd-uri.js';
import { freePort } from '../../../scripts/lib/ports.js';
import { attemptBlockgate, blockgate, eventually } from '../../../scripts/lib/run.js';
import { createAuthority, createKeyFile } from '../../../scripts/lib/tls.js';
import { resultOrRefusal } from '../../support/corruption.js';
import { serve } from '../../support/gateway.js';
import { assertDiskIs, contentsOf, qemuImg } from '../../support/images.js';
import { exercise } from '../../support/model.js';
import { NbdClient, openInEveryFormat } from '../../support/nbd-client.js';
import { needsPrograms } from '../../support/needs.js';
import { Random } from '../../support/random.js';
import { assertDownloads, assertFails, folderWith } from '../../support/recovery.js';
import { defer, KIB, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

const DATA = { offset: MIB, length: MIB };
const sparseDisk = (t) => scratchFile(t, 4 * MIB, [[DATA.offset, seededBytes(1, DATA.length)]]);

async function startPeer(t, program, args, socket = join(scratchFolder(t), 'peer.sock')) {
  const pidFile = `${socket}.pid`;
  const own = program === 'nbdkit' ? ['-f', '-P', pidFile, '-U', socket] : ['-t', '--pid-file', pidFile, '-k', socket];
  for (const path of [socket, pidFile]) rmSync(path, { force: true });
  const child = spawn(program, [...own, ...args], { stdio: 'ignore' });
  const exited = once(child, 'exit');
  const kill = () => child.kill('SIGKILL') && exited;
  defer(t, kill);
  await eventually(program, () => existsSync(pidFile));
  return { socket, uri: `nbd+unix:///?socket=${socket}`, kill };
}

describe('an NBD URI', { ...needsPrograms('nbdkit', 'qemu-nbd', 'qemu-img'), concurrency: 2 }, () => {
  const STRICT = ['blocksize-minimum=4096', 'blocksize-maximum=64k', 'blocksize-error-policy=error'];
  const servers = {
    nbdkit: (path) => ['nbdkit', ['file', path]],
    'qemu-nbd': (path) => ['qemu-nbd', ['-f', 'raw', '--discard=unmap', path]],
    'a server with strict limits': (path) => ['nbdkit', ['--filter=blocksize-policy', 'file', path, ...STRICT]],
    'a server without chunks or zeroing': (path) => ['nbdkit', ['--no-sr', '--filter=nozero', 'file', path]],
  };
  for (const [name, commandFor] of Object.entries(servers)) {
    test(`is read and written on ${name}`, async (t) => {
      const path = await sparseDisk(t);
      const [model, { uri }] = [readFileSync(path), await startPeer(t, ...commandFor(path))];
      const map = await assertDiskIs(uri, model, new Random(1));
      assert.deepEqual(map, [name.includes('without') ? { offset: 0, length: model.length } : DATA]);
      const gateway = await serve(t, [uri]);
      await exercise(await openInEveryFormat(t, gateway.socket), model, { rounds: 15 });
      await gateway.stop();
      assert.ok(readFileSync(path).equals(model));
    });
  }

  test('brings in a format that Blockgate lacks, and takes an upload', async (t) => {
    const path = await sparseDisk(t);
    await qemuImg('convert', '-f', 'raw', '-O', 'vdi', path, `${path}.vdi`);
    const { socket, uri } = await startPeer(t, 'qemu-nbd', ['-f', 'vdi', `${path}.vdi`]);
    await blockgate(['vol', 'clone', 'nbd+unix:///?socket=peer.sock', `${path}.copy`], { cwd: dirname(socket) });
    assert.ok(readFileSync(`${path}.copy`).equals(readFileSync(path)));
    const other = await scratchFile(t, 4 * MIB, [[100, seededBytes(2, 5000)]]);
    await blockgate(['vol', 'upload', uri, other]);
    await blockgate(['vol', 'upload', path, uri]);
    assert.ok(readFileSync(path).equals(readFileSync(other)));
    await assertFails(['vol', 'upload', uri, `qcow2:${uri}`], /both what is read and what is written/);
    await assertFails(['vol', 'clone', other, uri], /is in no pool.*vol upload/);
  });

  test('stands behind other prefixes, and may be read-only', async (t) => {
    const path = await sparseDisk(t);
    await qemuImg('convert', '-c', '-f', 'raw', '-O', 'qcow2', path, `${path}.qcow2`);
    const { uri } = await startPeer(t, 'nbdkit', ['-r', 'file', `${path}.qcow2`]);
    await assertDownloads(`qcow2:${uri}`, readFileSync(path));
    await assertFails(['vol', 'wipe', uri, '--yes'], /is read-only/);
    const client = await NbdClient.open(t, (await serve(t, [uri])).socket);
    await assert.rejects(client.write(0, Buffer.alloc(1)), /read-only/);
  });

  test('uses TLS, and trusts no other authority', needsPrograms('certtool'), async (t) => {
    const [path, folder, port] = [await sparseDisk(t), scratchFolder(t), await freePort()];
    const authority = await createAuthority(join(folder, 'authority'));
    const tls = ['--tls=require', `--tls-certificates=${await authority.server()}`, '--tls-verify-peer'];
    const { uri } = await startPeer(t, 'nbdkit', [...tls, 'file', path]);
    const secure = (certificates) => `${uri.replace('nbd', 'nbds')}&tls-certificates=${certificates}`;
    assert.deepEqual(await assertDiskIs(secure(await authority.client('alice')), readFileSync(path), new Random(1)), [
      DATA,
    ]);
    const stranger = await (await createAuthority(join(folder, 'other'))).client('alice');
    await assert.rejects(contentsOf(secure(stranger)), /TLS handshake/);
    await assert.rejects(contentsOf(uri), /refused.*TLS/);

    const keys = createKeyFile(folder, ['alice']);
    await serve(t, [`vm=${path}`, `--listen=127.0.0.1:${port}`, `--tls-psk=${keys}`]);
    const gateway = await serve(t, [`nbds://alice@127.0.0.1:${port}/vm?tls-psk-file=${keys}`]);
    const model = readFileSync(path);
    await exercise(await openInEveryFormat(t, gateway.socket, 'vm'), model, { rounds: 10 });
    assert.ok(readFileSync(path).equals(model));
  });

  test('tells of writes that a lost server had not flushed, and is opened anew', async (t) => {
    const args = ['file', await sparseDisk(t)];
    let peer = await startPeer(t, 'nbdkit', args);
    const restart = async () => {
      await peer.kill();
      peer = await startPeer(t, 'nbdkit', args, peer.socket);
    };
    const gateway = await serve(t, [peer.uri]);
    const writer = await NbdClient.open(t, gateway.socket);
    await writer.write(0, seededBytes(1, KIB));
    await restart();
    await gateway.waitForLog(/connection to nbd\S+ is lost.*1024 bytes that were not flushed/);
    await assert.rejects(writer.flush(), /NBD error 5/);
    await assert.rejects(writer.read(0, 1), /NBD error 5/);

    const next = await NbdClient.open(t, gateway.socket);
    await assert.rejects(next.flush(), /NBD error 5/);
    await next.write(0, seededBytes(2, KIB));
    await next.flush();
    await restart();
    await eventually('the client to be sent away', () => next.socket.closed);
    const last = await NbdClient.open(t, gateway.socket);
    await last.flush();
    assert.deepEqual(await last.read(0, KIB), seededBytes(2, KIB));
  });

  test('does not hide that the writes under --snapshot go with a lost server', async (t) => {
    const peer = await startPeer(t, 'nbdkit', ['-r', 'file', await sparseDisk(t)]);
    const gateway = await serve(t, [peer.uri, '--snapshot']);
    const writer = await NbdClient.open(t, gateway.socket);
    await writer.write(0, seededBytes(1, KIB));
    await peer.kill();
    await gateway.waitForLog(/lacks what was written to it under --snapshot/);
    await assert.rejects(writer.read(MIB, KIB), /NBD error 5/);
    assert.doesNotMatch(gateway.log, /safe/);
  });

  test('is copied whole if its server cannot tell its holes', async (t) => {
    const path = await sparseDisk(t);
    const { uri } = await startPeer(t, 'nbdkit', ['--filter=error', 'file', path, 'error-extents-rate=1']);
    assert.match(await assertDownloads(uri, readFileSync(path)), /cannot tell its holes/);
  });

  test('fails a copy whose server fails, and names a server that is not there', async (t) => {
    const [path, folder] = [await sparseDisk(t), scratchFolder(t)];
    const { uri } = await startPeer(t, 'nbdkit', ['--filter=error', 'file', path, 'error-pread-rate=1']);
    await assertFails(['vol', 'download', uri, join(folder, 'copy')], /cannot read \d+ bytes at 1048576.*EIO/);
    assert.ok(!existsSync(join(folder, 'copy')));
    await assertFails(['vol', 'info', `${uri}x`], /cannot connect to \S+sockx.*Check the URI/);
    assert.match((await attemptBlockgate(['serve', `${uri}x`, '--check'])).stderr, /cannot connect/);
  });
});

test('a file may be called nbd:1, and the paths in a URI start from the configuration file', async (t) => {
  await assertDownloads('nbd:1', Buffer.from('bytes'), [], { cwd: folderWith(t, { 'nbd:1': 'bytes' }) });
  const uri = parseSource('luks:nbds+unix://u@/a?socket=s&tls-psk-file=/k&tls-certificates=../c', '/e t&c');
  const { address, tls } = parseNbdUri(uri.slice('luks:'.length));
  assert.deepEqual([address.path, tls.keyFile, tls.certificates], ['/e t&c/s', '/k', '/e t&c/../c']);
});

test('any text behind an NBD scheme gives a target or a refusal', async () => {
  const piece = fc.oneof(
    fc.constantFrom(...'/ ? & = @ : [ ] % %2f socket h 1'.split(' ')),
    fc.string({ maxLength: 2 }),
  );
  const parses = async (scheme, pieces) => {
    const target = await resultOrRefusal(() => parseNbdUri(`${scheme}://${pieces.join('')}`));
    assert.ok(target === undefined || 'path' in target.address === scheme.endsWith('unix'));
  };
  await fc.assert(fc.asyncProperty(fc.constantFrom('nbd', 'nbds', 'nbd+unix'), fc.array(piece), parses), {
    numRuns: 2000,
  });
});
