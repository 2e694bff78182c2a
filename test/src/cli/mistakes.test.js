import assert from 'node:assert/strict';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { diskElement } from '#dist/src/cli/disk-element.js';
import { containerFormatOf, HEADER_BYTES } from '#dist/src/sources/container-formats.js';
import { attempt, attemptBlockgate, BLOCKGATE, run } from '../../../scripts/lib/run.js';
import { ceph, createImage, rbd, uniqueName } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { mount, needsFuse } from '../../support/mount.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph, needsPrograms, needsRoot } from '../../support/needs.js';
import { defer, MIB, scratchFolder, seededBytes } from '../../support/scratch.js';
import { folderWithDisks } from '../../support/service.js';
import { smallFilesystem } from '../../support/small-filesystem.js';

const formatOf = (bytes) => containerFormatOf(bytes.subarray(0, HEADER_BYTES))?.name ?? 'raw';

async function assertSays(args, options, status, pattern) {
  const result = await attemptBlockgate(args, options);
  assert.match(result.stderr + result.stdout, pattern);
  assert.equal(result.status, status, result.stderr);
}

describe('a file that is not raw', { concurrency: 2 }, () => {
  const tools = needsPrograms('bzip2', 'lz4', 'lzma', 'qemu-img', 'xz', 'zstd');
  test('is told by what the real tools write', tools, async (t) => {
    const folder = scratchFolder(t);
    const images = [
      ['qcow2', /qcow2/],
      ['vmdk', /VMDK/],
      ['vmdk', /VMDK/, '-osubformat=monolithicFlat'],
      ['vhdx', /VHDX/],
      ['vdi', /VDI/],
      ['vpc', /VHD /],
    ];
    for (const [index, [driver, pattern, ...options]] of images.entries()) {
      await run('qemu-img', ['create', '-f', driver, ...options, join(folder, `${index}`), '1M']);
      assert.match(formatOf(readFileSync(join(folder, `${index}`))), pattern);
    }
    for (const tool of ['gzip', 'xz', 'lzma', 'zstd', 'bzip2', 'lz4'])
      assert.match(
        formatOf(await run(tool, ['-c'], { input: 'disk', encoding: 'buffer' })),
        new RegExp(`with ${tool}$`),
      );
    for (const raw of [Buffer.alloc(0), Buffer.alloc(512), Buffer.alloc(512, '\n'), seededBytes(1, 512)])
      assert.equal(formatOf(raw), 'raw');
  });

  test('is told if rbd has exported it', needsCeph(), async (t) => {
    const image = await createImage(t, '1M');
    const exported = async (...args) => formatOf(await rbd([...args, image, '-'], { encoding: 'buffer' }));
    assert.match(await exported('export', '--export-format=2'), /rbd export in format 2/);
    assert.match(await exported('export-diff'), /rbd export-diff/);
  });

  test('gets one warning from each command, and is taken as it is', needsPrograms('qemu-img'), async (t) => {
    const cwd = folderWithDisks(t, ['target']);
    await run('qemu-img', ['create', '-f', 'qcow2', join(cwd, 'q'), '1M']);
    for (const command of [
      'serve ./ --check',
      'vol info q',
      'vol clone q copy',
      'vol upload target.img q',
      'vol download q out',
      'serve q --check',
    ]) {
      const { status, stderr } = await attemptBlockgate(command.split(' '), { cwd });
      assert.deepEqual([status, stderr.match(/looks like a qcow2 image.*put qcow2: before/g)?.length], [0, 1], command);
    }
    const gateway = await serve(t, [`${cwd}/`]);
    const client = await NbdClient.open(t, gateway.socket, { name: 'q' });
    assert.equal((await client.read(0, 3)).toString(), 'QFI');
    await gateway.waitForLog(/"level":40.*looks like a qcow2/);
  });
});

describe('the cause is named', { concurrency: 2 }, () => {
  test('for a last partial sector', async (t) => {
    const gateway = await serve(t, [join(folderWithDisks(t, ['a'], MIB + 100), 'a.img')]);
    assert.match(gateway.log, /the kernel cuts off the last 100/);
  });

  test('for a missing prefix, and a missing socket folder', async (t) => {
    const cwd = folderWithDisks(t, ['a']);
    writeFileSync(join(cwd, 'c.yaml'), 'exports:\n  a: tank/vol@snap\n');
    await assertSays(['vol', 'info', 'rbd/vm1'], { cwd }, 1, /has no prefix.*write rbd:rbd\/vm1/);
    await assertSays(['serve', '--config', 'c.yaml'], { cwd }, 1, /c\.yaml:2.*zfs:tank\/vol@snap/);
    for (const check of [[], ['--check']])
      await assertSays(
        ['serve', 'a.img', '--socket', 'none/s', ...check],
        { cwd },
        1,
        /the folder \S*none does not exist/,
      );
    await assertSays(['serve', '--help'], { cwd }, 0, /rbd:POOL\[\/NAMESPACE\]\/IMAGE/);
  });

  test('for a read-only filesystem', needsRoot(), async (t) => {
    const { folder: cwd, makeReadOnly } = await smallFilesystem(t);
    writeFileSync(join(cwd, 'a.img'), '');
    truncateSync(join(cwd, 'a.img'), MIB);
    await makeReadOnly();
    const options = { cwd, env: { BLOCKGATE_STATE_DIR: join(cwd, 'state') } };
    await assertSays(['serve', '--check', 'a.img'], options, 1, /a\.img is on a read-only filesystem/);
    await assertSays(['serve', '--check', 'a.img', '--read-only'], options, 0, /the state folder: .*EROFS/);
    await assertSays(['serve', '--check', 'a.img', '--read-only', '--socket', 's'], options, 1, /a socket: .*EROFS/);
  });

  test('for a key that cannot fence, and nobody is fenced to find out', needsCeph(), async (t) => {
    const source = `rbd:${await createImage(t, '1M')}`;
    const userWith = async (monitorCaps) => {
      const [id, keyring] = [uniqueName('fence'), join(scratchFolder(t), 'keyring')];
      await ceph(['auth', 'get-or-create', `client.${id}`, 'mon', monitorCaps, 'osd', 'profile rbd', '-o', keyring]);
      defer(t, () => ceph(['auth', 'rm', `client.${id}`]));
      return ['--id', id, '--keyring', keyring];
    };
    const [weak, able] = [await userWith('allow r'), await userWith('profile rbd')];
    await assertSays(['serve', '--check', source, ...weak], {}, 0, /cannot fence.*profile rbd/);
    assert.match((await attemptBlockgate(['doctor', ...weak])).stdout, /^warn +Ceph fencing .*cannot fence/m);
    assert.match((await attemptBlockgate(['doctor', ...able])).stdout, /^ok +Ceph fencing/m);
    assert.doesNotMatch(await ceph(['osd', 'blocklist', 'ls']), /^\S*\/0 /m);
  });
});

describe('signals and control characters', { concurrency: 2 }, () => {
  const ODD = 'x\x1b[31m\x7f\x9b\u202e\r';
  const assertPlain = (text) => assert.doesNotMatch(text.replaceAll('\n', ''), /[\p{Cc}\p{Bidi_Control}]/u);

  test('log rotation neither opens a debugger nor ends a mount', needsFuse(), async (t) => {
    const source = join(folderWithDisks(t, ['a']), 'a.img');
    const mounted = await mount(t, [`a=${source}`], { nodeArgs: ['--inspect-port=127.0.0.1:0'] });
    for (const signal of ['SIGUSR1', 'SIGUSR2', 'SIGHUP']) mounted.child.kill(signal);
    assert.match(await run('ls', [mounted.path('a')]), /disk/);
    await mounted.stop();
    assert.doesNotMatch(mounted.log, /Debugger|SIGHUP/);
  });

  test('errors, tables and JSON hold none', async (t) => {
    const cwd = folderWithDisks(t, [ODD]);
    for (const args of [
      ['vol', 'info', ODD],
      ['vol', 'list', '.'],
      ['vol', `--${ODD}`],
      ['serve', '--check', `${ODD}.img`],
    ]) {
      const { stdout, stderr } = await attemptBlockgate(args, { cwd });
      assertPlain(stdout + stderr);
      assert.match(stdout + stderr, /\\u202e/);
    }
    const { stdout } = await attemptBlockgate(['vol', 'list', '.', '--json'], { cwd });
    assertPlain(stdout);
    assert.equal(JSON.parse(stdout)[0].name, `${ODD}.img`);
  });

  test("a gateway's log, pages and refusals hold none", async (t) => {
    const gateway = await serve(t, [`${ODD}=${join(folderWithDisks(t, ['a']), 'a.img')}`, '--http', '127.0.0.1:0']);
    assertPlain(await NbdClient.open(t, gateway.socket, { name: `no${ODD}` }).catch(({ message }) => message));
    const address = /monitoring on ([^"]+)/.exec(gateway.log)[1];
    for (const page of ['/metrics', '/status']) assertPlain(await (await fetch(address + page)).text());
    await gateway.waitForLog(/client refused/);
    assertPlain(gateway.log);
  });

  test('the log on a terminal holds none', async (t) => {
    const cwd = scratchFolder(t);
    writeFileSync(join(cwd, 'x\nFORGED\u202e'), Buffer.from('QFI\xfb', 'latin1'));
    const env = { NODE: process.execPath, BLOCKGATE, SHELL: '/bin/sh' };
    const command = '"$NODE" "$BLOCKGATE" serve x* --socket none/s';
    const { stdout } = await attempt('script', ['-qc', command, '/dev/null'], { cwd, env });
    assert.match(stdout, /WARN.*x\\x0aFORGED\\u202e looks like/);
  });

  test('libvirt XML refers to those that it can, and refuses the others', () => {
    const element = (exportName) =>
      diskElement({ exportName, address: { path: '/s' }, target: 'vdb', readOnly: false });
    assert.match(element("a\n\x9b\u202e'"), /name='a&#10;&#155;&#8238;&#39;'/);
    assert.throws(() => element(ODD), /XML cannot carry/);
  });
});
