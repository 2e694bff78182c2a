import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { BlockgateError, openSource, startGateway } from 'blockgate';
import { ROOT, run } from '../../../scripts/lib/run.js';
import { createImage, exportImage, rbd } from '../../support/ceph.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { defer, MIB, scratchFile, seededBytes } from '../../support/scratch.js';
import { folderWithDisks } from '../../support/service.js';

test('a source is read and written at any offset and in any amount, and close waits for writes', async (t) => {
  const path = await scratchFile(t, 20 * MIB);
  const disk = await openSource(path, { writable: true });
  const bytes = seededBytes('library', 17 * MIB + 5);
  await disk.write(3, bytes);
  await disk.flush();
  assert.ok(bytes.equals(await disk.read(3, bytes.length)));
  assert.equal((await disk.read(disk.sizeBytes, 0)).length, 0);
  const last = disk.write(7, bytes);
  await Promise.all([disk.close(), disk.close(), last]);
  assert.ok(
    readFileSync(path)
      .subarray(7, 7 + bytes.length)
      .equals(bytes),
  );
  await assert.rejects(disk.read(0, 1), /is closed/);
});

test('bad ranges, bad data and writes to a read-only source reject, and change nothing', async (t) => {
  const path = await scratchFile(t, MIB);
  const disk = await openSource(path, { writable: true });
  for (const offset of [-1, 0.5, Number.NaN, MIB - 1, 2 ** 53, '0', 0n]) {
    await assert.rejects(disk.read(offset, 2), BlockgateError);
    await assert.rejects(disk.write(offset, Buffer.from('xx')), { errno: 22 });
  }
  for (const length of [-1, 1.5, Infinity, undefined]) await assert.rejects(disk.read(0, length), { errno: 22 });
  await assert.rejects(disk.write(0, 'text'), /Uint8Array/);
  await disk.close();
  const reader = await openSource(path);
  await assert.rejects(reader.write(0, Buffer.from('x')), /writable: true/);
  await reader.close();
  assert.ok(readFileSync(path).equals(Buffer.alloc(MIB)));
});

test('a gateway starts, reloads and stops, and its options are checked like the file', async (t) => {
  const source = join(folderWithDisks(t, ['a']), 'a.img');
  const listen = '127.0.0.1:0';
  const gateway = await startGateway({ listen, http: listen, exports: { a: source } });
  defer(t, () => gateway.stop());
  const address = { host: '127.0.0.1', port: Number(gateway.addresses[0].split(':')[1]) };
  const client = await NbdClient.open(t, address, { name: 'a' });
  await assert.rejects(
    gateway.reload({ listen, exports: { a: { source, readonly: true } } }),
    /exports\.a\.readonly: unknown key\. The nearest valid key is "readOnly"/,
  );
  await gateway.reload({ listen, http: listen, exports: { a: source, b: { source, readOnly: true } } });
  const { exports } = await (await fetch(`http://${gateway.httpAddress}/status`)).json();
  assert.deepEqual(
    exports.map(({ readOnly }) => readOnly),
    [false, true],
  );
  await gateway.stop();
  await client.closed;
  await assert.rejects(gateway.reload({ listen, exports: {} }), /has stopped/);
});

test('a program that has used it exits by itself, after failures too', needsCeph(), async (t) => {
  const image = await createImage(t, '4M');
  const program = `
    import { openSource, startGateway } from 'blockgate';
    const source = process.argv[1];
    await openSource(source + '-missing').catch(() => {});
    await startGateway({ listen: 0, exports: { a: source, b: source + '-missing' } }).catch(() => {});
    const disk = await openSource(source, { writable: true });
    await disk.write(1, Buffer.from('hello'));
    await disk.close();
    const gateway = await startGateway({ listen: 0, http: 0, exports: { a: source } });
    await (await fetch('http://' + gateway.httpAddress + '/metrics')).text();
    await gateway.stop();`;
  await run(process.execPath, ['--input-type=module', '-e', program, `rbd:${image}`], { cwd: ROOT, timeout: 120_000 });
  assert.equal((await exportImage(image)).toString('utf8', 1, 6), 'hello');
  assert.equal(await rbd(['lock', 'ls', image]), '');
});
