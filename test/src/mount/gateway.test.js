/** A mount beside NBD, across workers, reloads and crashes. The gateway runs in this process, to reach its workers. */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { describe, test } from 'node:test';
import { mountGateway } from '#dist/src/mount/mount-gateway.js';
import { Gateway } from '#dist/src/serve/gateway.js';
import { EXPORT_DEFAULTS, GATEWAY_DEFAULTS } from '#dist/src/serve/gateway-config.js';
import { resolveSource } from '#dist/src/sources/resolve.js';
import { attempt, eventually, run } from '../../../scripts/lib/run.js';
import { ENGINES, mountPoint, mountsUnder, needsFuse } from '../../support/mount.js';
import { defer, MIB, scratchFile, scratchFolder } from '../../support/scratch.js';

const FILE_HOLDER = `
import errno, json, os, sys
fd = os.open(sys.argv[1], os.O_RDWR)
print(0, flush=True)
for line in sys.stdin:
    offset, what = json.loads(line)
    try: result = os.pwrite(fd, what.encode(), offset) if type(what) is str else os.pread(fd, what, offset).decode()
    except OSError as error: result = errno.errorcode[error.errno]
    print(json.dumps(result), flush=True)`;

/** Has another process keep a file open, since none should wait for its own mount. A failure resolves to its code. */
async function holdOpen(t, path) {
  const child = spawn('/usr/bin/python3', ['-c', FILE_HOLDER, path], { stdio: ['pipe', 'pipe', 'inherit'] });
  const exited = once(child, 'exit');
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const answer = async () => JSON.parse((await lines.next()).value);
  const ask = (...request) => {
    child.stdin.write(`${JSON.stringify(request)}\n`);
    return answer();
  };
  const close = () => child.kill() && exited;
  defer(t, close);
  await answer();
  return { read: ask, write: ask, close };
}

async function exportOf(t, name, settings) {
  const source = await resolveSource(await scratchFile(t, MIB), { ceph: {} });
  return { ...EXPORT_DEFAULTS, name, source, ...settings };
}

async function start(t, engine, exports) {
  const [directory, socket] = [mountPoint(t), join(scratchFolder(t), 'nbd.sock')];
  const config = { ...GATEWAY_DEFAULTS, workers: 2, idleCloseMs: 50, listeners: [{ path: socket }], exports };
  const gateway = await Gateway.start(config);
  defer(t, () => gateway.stop());
  const mounted = await mountGateway(gateway, { directory, engine, allowOther: false });
  defer(t, () => mounted.unmount());
  return {
    gateway,
    directory,
    unmount: () => mounted.unmount(),
    disk: (name) => join(directory, name, 'disk'),
    volume: (name) => gateway.volumes.open.find(({ plan }) => plan.exportName === name),
    nbd: (name, command) => run('qemu-io', ['-f', 'raw', '-c', command, `nbd+unix:///${name}?socket=${socket}`]),
    reload: (newExports) => gateway.reload({ ...config, exports: newExports }),
  };
}

for (const engine of ENGINES) {
  describe(`a gateway mounted with the ${engine} engine`, needsFuse(), () => {
    test('shares each write with NBD at once, whichever worker has the volume', async (t) => {
      const { disk, nbd, volume } = await start(t, engine, [await exportOf(t, 'a'), await exportOf(t, 'b')]);
      assert.notEqual(volume('a').worker, volume('b').worker);
      for (const name of ['a', 'b']) {
        const file = await holdOpen(t, disk(name));
        assert.equal(await file.read(10, 3), '\0\0\0');
        await nbd(name, 'write -P 0x41 10 2');
        assert.equal(await file.read(10, 3), 'AA\0');
        assert.equal(await file.write(11, 'BB'), 2);
        await nbd(name, 'read -P 0x42 11 2');
        const { write } = volume(name).stats.get(name).snapshot();
        assert.deepEqual([write.requests, write.bytes], [2, 4]);
      }
    });

    test('follows a reload, and fails only the open files that it concerns', async (t) => {
      const [kept, removed, frozen] = await Promise.all(['kept', 'removed', 'frozen'].map((name) => exportOf(t, name)));
      const { directory, disk, reload, volume } = await start(t, engine, [kept, removed, frozen]);
      const files = await Promise.all(['kept', 'removed', 'frozen'].map((name) => holdOpen(t, disk(name))));
      // Another name keeps the volume open and writable, so the open file alone must be stopped.
      const added = { ...frozen, name: 'added/later' };
      await reload([kept, { ...frozen, readOnly: true }, added, await exportOf(t, '../no-folder')]);
      assert.equal(await run('ls', [directory]), 'added\nfrozen\nkept\n');
      await eventually(
        'the writes to fail',
        async () => (await files[1].write(0, 'x')) === 'EIO' && (await files[2].write(0, 'x')) === 'EIO',
      );
      assert.equal(await files[0].write(0, 'x'), 1);
      assert.equal(volume('removed'), undefined);
      await run('cmp', [disk('frozen'), disk('added/later')]);
    });

    test("closes a pool's volume once its last file is closed", async (t) => {
      const { source } = await exportOf(t, '');
      const pool = { ...EXPORT_DEFAULTS, name: '', source: { kind: 'pool', pool: source.pool } };
      const { gateway, disk } = await start(t, engine, [pool]);
      const file = await holdOpen(t, disk(source.volume));
      await eventually('one volume to be left', () => gateway.volumes.open.length === 1);
      assert.equal(await file.write(0, 'x'), 1);
      await file.close();
      await eventually('the volume to close', () => gateway.volumes.open.length === 0);
    });

    test('does not write beside the one writer of an export', async (t) => {
      const { disk } = await start(t, engine, [await exportOf(t, 'a', { singleWriter: true })]);
      const { stderr } = await attempt('dd', [`of=${disk('a')}`, 'conv=notrunc'], { input: 'x' });
      assert.match(stderr, /Read-only file system/);
    });

    for (const crashed of ['a', 'b']) {
      test(`fails a waiting caller when the worker of volume ${crashed} crashes, and serves on`, async (t) => {
        const limits = { bytesPerSecond: 1 };
        const exports = [await exportOf(t, 'a', { limits }), await exportOf(t, 'b', { limits })];
        const { directory, disk, volume } = await start(t, engine, exports);
        const file = await holdOpen(t, disk(crashed));
        assert.equal(await file.write(0, 'x'.repeat(1000)), 1000);
        const waiting = file.read(0, 1);
        volume(crashed).worker.rpc.notify('noSuchMethod');
        assert.match(await waiting, /^(EIO|ENOTCONN|ECONNABORTED)$/);
        const firstByte = async () => (await attempt('head', ['-c1', disk(crashed)])).stdout;
        assert.equal(await eventually('the volume to be back', firstByte), 'x');
        assert.equal(mountsUnder(directory).length, 1);
      });
    }
  });
}

test('a stalled volume holds up neither the unmount nor its caller for ever', needsFuse(), async (t) => {
  const stalling = await exportOf(t, 'a', { limits: { bytesPerSecond: 1 } });
  const { directory, disk, reload, unmount } = await start(t, 'native', [stalling]);
  const file = await holdOpen(t, disk('a'));
  await file.write(0, 'x'.repeat(1000));
  const waiting = file.read(0, 1);
  await run('ls', [directory]);
  await unmount();
  assert.match(await waiting, /^(ENOTCONN|ECONNABORTED)$/);
  assert.deepEqual(mountsUnder(directory), []);
  await reload([{ ...stalling, limits: {} }]);
});
