/** What a local device does on other kernels. Each case runs in a process that sees such a kernel. */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ROOT, run } from '../../../scripts/lib/run.js';
import { needsRoot } from '../../support/needs.js';
import { withPageSize } from '../../support/other-hosts.js';
import { KIB, loopDevice, MIB, scratchFile, seededBytes } from '../../support/scratch.js';

/** Resolves to what `body` returns. It has `device`, and the names that are imported here. */
async function withDeviceIn(launcher, env, path, body) {
  const script = `
    import { openSync, readSync, writeFileSync } from 'node:fs';
    import { completed, readBytes } from '#dist/gateway/io/device-io.js';
    import { openLocal } from '#dist/gateway/backends/local/open-local.js';
    import { HeldFile } from '#dist/native/held-file.js';
    import { libc } from '#dist/native/libc.js';
    const path = process.argv[1];
    const device = await openLocal({ kind: 'local', path, readOnly: false });
    console.log(JSON.stringify(await (async () => { ${body} })()));
    await device.close();`;
  const [program, ...args] = [...launcher, process.execPath, '--input-type=module', '--eval', script, path];
  return JSON.parse(await run(program, args, { cwd: ROOT, env }));
}

test('before Linux 5.16, old data that a read caches during a discard is dropped', needsRoot(), async (t) => {
  const backing = await scratchFile(t, MIB, [[0, Buffer.alloc(MIB, 1)]]);
  // Leaves things as the race does: the old data is in the device's cache, and the disk has zeroes.
  const body = `
    const { syscall } = HeldFile.prototype;
    let hasRaced;
    HeldFile.prototype.syscall = async function (call, ...args) {
      const result = await syscall.call(this, call, ...args);
      if (!hasRaced && (call === libc.ioctl || call === libc.fallocate)) {
        hasRaced = true;
        writeFileSync(${JSON.stringify(backing)}, Buffer.alloc(${MIB}, 1), { flag: 'r+' });
        readSync(openSync(path), Buffer.alloc(4096));
        writeFileSync(${JSON.stringify(backing)}, Buffer.alloc(${MIB}), { flag: 'r+' });
      }
      return result;
    };
    const firstByteAfter = async (change) => {
      hasRaced = false;
      await completed('change', change);
      return (await readBytes(device, 0, 1))[0];
    };
    return [
      await firstByteAfter((done) => device.trim(0, ${MIB}, done)),
      await firstByteAfter((done) => device.zero(0, ${MIB}, 0, done)),
    ];`;
  const launcher = ['setarch', '--uname-2.6'];
  assert.deepEqual(await withDeviceIn(launcher, {}, await loopDevice(t, backing), body), [0, 0]);
});

test('with pages of 64 KiB, what is cached is lent and nothing else', needsRoot(), async (t) => {
  const loop = await loopDevice(t, await scratchFile(t, MIB, [[0, seededBytes('pages', MIB)]]));
  const body = `
    const lends = (offset) => device.lend(offset, ${64 * KIB}, { takesFiles: true, takeFile() {}, complete() {} });
    await readBytes(device, 0, ${MIB});
    await completed('trim', (done) => device.trim(${512 * KIB}, ${512 * KIB}, done));
    return [lends(4096), lends(${500 * KIB})];`;
  assert.deepEqual(await withDeviceIn([], withPageSize(64 * KIB), loop, body), [true, false]);
});
