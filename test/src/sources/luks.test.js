import assert from 'node:assert/strict';
import { closeSync, mkdirSync, openSync, readdirSync, readFileSync, readSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { attempt, BLOCKGATE, blockgate, run } from '../../../scripts/lib/run.js';
import { createImage, rbd } from '../../support/ceph.js';
import { serve, startBlockgate } from '../../support/gateway.js';
import { needsQemuTools, qemuImg } from '../../support/images.js';
import { keyFileWith, luksFile, needsCryptsetup, PASSPHRASE } from '../../support/luks.js';
import { mount, mountPoint, needsFuse, partition } from '../../support/mount.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph, needsPrograms, needsRoot } from '../../support/needs.js';
import { assertDownloads, assertFails, folderWith } from '../../support/recovery.js';
import { KIB, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

async function luksHolding(t, bytes, ...options) {
  const luks = await luksFile(t, bytes.length, ...options);
  await blockgate(['vol', 'upload', luks.source, await scratchFile(t, bytes.length, [[0, bytes]]), ...luks.keyArgs]);
  return luks;
}

/** Runs a command on a terminal, and types each answer after its question. It ends what logs "ready". */
const ON_TERMINAL = `
import json, os, pty, signal, sys, termios
answers = json.loads(sys.argv[1])
pid, fd = pty.fork()
if pid == 0: os.execvp(sys.argv[2], sys.argv[2:])
shown, asked = b'', 0
try:
    while chunk := os.read(fd, 4096):
        shown += chunk
        if shown.count(b'Passphrase for') > asked:
            os.write(fd, answers[asked].encode())
            asked += 1
        if b'ready' in chunk: os.kill(pid, signal.SIGTERM)
except OSError: pass
echoes = bool(termios.tcgetattr(fd)[3] & termios.ECHO)
print(json.dumps({'shown': shown.decode(), 'echoes': echoes, 'status': os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])}))`;

const onTerminal = async (answers, ...args) =>
  JSON.parse(await run('python3', ['-c', ON_TERMINAL, JSON.stringify(answers), process.execPath, BLOCKGATE, ...args]));

/** The flags of every writable mapping of a process that holds `bytes`. */
function mappingsHolding(pid, bytes) {
  const memory = openSync(`/proc/${pid}/mem`, 'r');
  const mappings = readFileSync(`/proc/${pid}/smaps`, 'utf8').matchAll(
    /^(\w+)-(\w+) rw.*?^Rss: +(\d+).*?^VmFlags:(.*?)$/gms,
  );
  const found = [];
  for (const [, start, end, residentKib, flags] of mappings) {
    if (residentKib === '0' || !/^[\da-f]+$/.test(start)) continue;
    const contents = Buffer.allocUnsafe(Math.min(Number(`0x${end}`) - Number(`0x${start}`), 256 * MIB));
    readSync(memory, contents, 0, contents.length, BigInt(`0x${start}`));
    if (contents.includes(bytes)) found.push(flags.trim().split(' '));
  }
  closeSync(memory);
  return found;
}

describe('the key of a LUKS volume', { ...needsCryptsetup(), concurrency: 2 }, () => {
  test('lies only in locked memory, and reaches no log, status or state folder', needsRoot(), async (t) => {
    const volumeKey = seededBytes(3, 64);
    const { source, keyArgs } = await luksFile(t, MIB, `--volume-key-file=${keyFileWith(t, volumeKey)}`);
    const gateway = await serve(t, [source, ...keyArgs, '--log-level=debug']);
    const client = await NbdClient.open(t, gateway.socket);
    await client.write(0, seededBytes(4, 64 * KIB));
    await client.read(0, 64 * KIB);
    const secrets = [Buffer.from(PASSPHRASE), ...[0, 16, 32, 48].map((at) => volumeKey.subarray(at, at + 16))];
    for (const [number, secret] of secrets.entries()) {
      const mappings = mappingsHolding(gateway.child.pid, secret);
      assert.ok(mappings.length > 0);
      for (const flags of mappings) assert.ok(flags.includes('lo') && flags.includes('dd'), `${number} in ${flags}`);
    }
    const status = await blockgate(['status', '--json']);
    assert.match(status, /luks:/);
    assert.ok(!(status + gateway.log).includes(PASSPHRASE));
    assert.equal((await attempt('grep', ['-rF', '-Dskip', PASSPHRASE, process.env.BLOCKGATE_STATE_DIR])).status, 1);
  });

  test('is asked for on a terminal, unseen, and Ctrl-C leaves that as it was', needsPrograms('python3'), async (t) => {
    const { source } = await luksFile(t, MIB);
    const answered = await onTerminal([`${PASSPHRASE}\n`], 'vol', 'info', source);
    assert.match(answered.shown, /^Passphrase for luks:\S+: \r\n.*version: +LUKS2/s);
    assert.deepEqual([answered.status, answered.echoes, answered.shown.includes('battery')], [0, true, false]);
    const { shown, status, echoes } = await onTerminal(
      ['half\x03'],
      'serve',
      source,
      '--socket',
      `${source.slice(5)}.s`,
    );
    assert.match(shown, /no passphrase was given/);
    assert.deepEqual([status, echoes], [1, true]);
  });

  test('must be there, and be wanted', async (t) => {
    const { path, source, keyArgs } = await luksFile(t, MIB);
    await assertFails(['vol', 'info', source], /no terminal to ask on.*--key-file/);
    await assertFails(['vol', 'info', source, '--key-file=/nonexistent'], /cannot read the key file \/nonexistent/);
    await assertFails(['vol', 'info', source, '--key-file=/dev/zero'], /more than 8 MiB|out of swap/);
    await assertFails(['vol', 'upload', path, await scratchFile(t, KIB), ...keyArgs], /Put luks: before/);
    await assertFails(['serve', source, '--key-file=/nonexistent', '--check'], /cannot read the key file/);
    await assertFails(['vol', 'info', source, '--key-file=-'], /standard input holds no passphrase/);
    await assertFails(['serve', path, ...keyArgs, '--check'], /Put luks: before/);
  });
});

describe('luks:', { ...needsCryptsetup(), concurrency: 2 }, () => {
  test('stands before an image, and is wiped and cloned', needsQemuTools(), async (t) => {
    const plain = seededBytes(1, MIB);
    const { path, source, keyArgs } = await luksHolding(t, plain);
    await qemuImg('convert', '-f', 'raw', '-O', 'qcow2', path, `${path}.qcow2`);
    await qemuImg('snapshot', '-c', 'old', `${path}.qcow2`);
    const [listed] = JSON.parse(await blockgate(['snap', 'list', `luks:qcow2:${path}.qcow2`, '--json']));
    await blockgate(['vol', 'clone', listed.source, `${path}.raw`, ...keyArgs]);
    assert.ok(readFileSync(`${path}.raw`).equals(plain));
    await assertFails(['vol', 'wipe', listed.source, '--yes', ...keyArgs], /can only be read/);
    await assertFails(['vol', 'upload', source, path, ...keyArgs], /both what is read and what is written/);
    await assertFails(['vol', 'upload', source, await scratchFile(t, 2 * MIB), ...keyArgs], /do not fit/);
    await blockgate(['vol', 'wipe', source, '--yes', ...keyArgs]);
    await assertDownloads(source, Buffer.alloc(MIB), keyArgs);
  });

  test('shows the snapshots of an RBD image in a mount', { ...needsCeph(), ...needsFuse() }, async (t) => {
    const [plain, image] = [seededBytes(1, MIB), await createImage(t, '3M')];
    const { path, keyArgs } = await luksHolding(t, plain);
    await blockgate(['vol', 'upload', `rbd:${image}`, path]);
    await rbd(['snap', 'create', `${image}@old`]);
    const mounted = await mount(t, [`vm=luks:rbd:${image}`, '--writable', ...keyArgs]);
    writeFileSync(mounted.path('vm/disk'), 'new', { flag: 'r+' });
    assert.deepEqual(readFileSync(mounted.path('vm/disk')), Buffer.concat([Buffer.from('new'), plain.subarray(3)]));
    assert.ok(readFileSync(mounted.path('vm/snapshots/old/disk')).equals(plain));
  });

  test('goes on through a replacement of its gateway, from a configuration file', async (t) => {
    const { path, keyFile } = await luksFile(t, MIB);
    const config = join(keyFile, '../blockgate.yaml');
    writeFileSync(config, JSON.stringify({ exports: { vm: { source: `luks:${path}`, 'key-file': 'key' } } }));
    const first = await serve(t, ['--config', config]);
    const client = await NbdClient.open(t, first.socket);
    await client.write(100, seededBytes(1, 9000));
    await serve(t, ['--config', config, '--replace'], { socket: first.socket });
    assert.equal(await first.exited, 0);
    assert.deepEqual(await client.read(100, 9000), seededBytes(1, 9000));
  });
});

describe('browse', { ...needsCryptsetup(), ...needsFuse(), concurrency: 2 }, () => {
  async function encryptedFilesystem(t) {
    const raw = join(scratchFolder(t), 'raw');
    await run('mkfs.ext4', ['-q', '-d', folderWith(t, { letter: 'found' }), raw, '4M']);
    return luksHolding(t, readFileSync(raw));
  }

  test('unlocks a partition with a key file or a typed passphrase, and otherwise says how to', async (t) => {
    const { path, keyArgs } = await encryptedFilesystem(t);
    const disk = await scratchFile(t, 8 * MIB, [[MIB, readFileSync(path)]]);
    await partition(disk, 'start=1MiB, size=6MiB');
    const [before, directory] = [readFileSync(disk), mountPoint(t)];
    const browsing = await startBlockgate(t, [
      'browse',
      disk,
      directory,
      '--key-file',
      keyFileWith(t, 'x'),
      ...keyArgs,
    ]);
    assert.equal(readFileSync(join(directory, 'partitions/1/letter'), 'utf8'), 'found');
    assert.doesNotMatch(browsing.log, /warn/);
    await browsing.stop();
    const { shown } = await onTerminal([`${PASSPHRASE}\n`], 'browse', disk, directory);
    assert.match(shown, /Passphrase for partitions\/1 of .*mounted ext4/s);
    const said = await assertFails(['browse', disk, directory], /holds no filesystem/);
    assert.match(said, /partitions\/1 \(crypto_LUKS\) is left out: it is locked.*--key-file/);
    assert.ok(readFileSync(disk).equals(before));
  });

  test('unlocks a whole disk, with or without the prefix', async (t) => {
    const { path, source, keyArgs } = await encryptedFilesystem(t);
    const directory = mountPoint(t);
    mkdirSync(directory);
    await startBlockgate(t, ['browse', `a=${path}`, `b=${source}`, directory, ...keyArgs]);
    for (const name of ['a', 'b']) assert.ok(readdirSync(join(directory, name, 'disk')).includes('letter'));
  });
});
