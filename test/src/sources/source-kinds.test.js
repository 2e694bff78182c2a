import assert from 'node:assert/strict';
import { appendFileSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { sourceFormsHelp } from '#dist/src/cli/options.js';
import { openSource, startGateway } from '#dist/src/library/index.js';
import { parseSource } from '#dist/src/service/config/values.js';
import { resolveDisk, resolveVolume } from '#dist/src/sources/resolve.js';
import { SOURCE_KINDS } from '#dist/src/sources/source-kinds.js';
import { download } from '#dist/src/volumes/download/download.js';
import { NbdClient } from '../../support/nbd-client.js';
import { page, textAt } from '../../support/pages.js';
import { defer, scratchFile } from '../../support/scratch.js';
import { TAIL } from './tail-source.js';

SOURCE_KINDS.push(TAIL);

const CONTEXT = { ceph: {} };
const fourPages = (t) => scratchFile(t, 4 * 4096, [[0, Buffer.concat(['a', 'b', 'c', 'd'].map(page))]]);

test('a line in the table reaches the help, the errors and the configuration file', async (t) => {
  assert.match(sourceFormsHelp(), /^ {2}tail:SOURCE +a disk without its first page$/m);
  await assert.rejects(resolveDisk('tail:', CONTEXT), /"tail:" is not a source. Write tail:SOURCE$/);
  await assert.rejects(resolveDisk('tail:lvm:vg', CONTEXT), /"lvm:vg" is not a source. Write lvm:VG\/LV/);
  await assert.rejects(resolveDisk('tail:lvm:vg/', CONTEXT), /lvm:vg\/ is a pool/);
  await assert.rejects(
    resolveVolume(`tail:${await fourPages(t)}`, CONTEXT),
    /cut from another disk, and is in no pool/,
  );
  assert.equal(parseSource('tail:tail:disk.img', '/etc'), 'tail:tail:file:/etc/disk.img');
  assert.equal(parseSource('tail:rbd:rbd/vm', '/etc'), 'tail:rbd:rbd/vm');
});

test('stacked prefixes are served from a worker, copied, and closed down to the bottom', async (t) => {
  const path = await fourPages(t);
  const [source, socket, copy] = [`tail:tail:${path}`, `${path}.sock`, join(dirname(path), 'copy')];
  const gateway = await startGateway({ socket, workers: 1, exports: { disk: source } });
  defer(t, () => gateway.stop());
  const client = await NbdClient.open(t, socket);
  assert.equal(await textAt(client, 0), 'c');
  await client.write(4096, page('new'));
  await assert.rejects(openSource(path, { writable: true }), /in use|lock/);
  await gateway.stop();
  await (await openSource(path, { writable: true })).close();
  assert.deepEqual(readFileSync(path), Buffer.concat(['a', 'b', 'c', 'new'].map(page)));
  await download(await resolveDisk(source, CONTEXT), copy, {});
  assert.deepEqual(readFileSync(copy), Buffer.concat(['c', 'new'].map(page)));
});

test('a stack is not downloaded onto the file at its bottom', async (t) => {
  const path = await fourPages(t);
  await assert.rejects(
    download(await resolveDisk(`tail:${path}`, CONTEXT), path, { force: true }),
    /the source itself/,
  );
});

test('a copy of a stack fails if the file at its bottom is written meanwhile', async (t) => {
  const path = await fourPages(t);
  const withProgress = (_totalBytes, work) => work(() => {}).finally(() => appendFileSync(path, 'more'));
  const copying = download(await resolveDisk(`tail:${path}`, CONTEXT), `${path}.copy`, { withProgress });
  await assert.rejects(copying, /the copy is torn/);
});

test('a new connection to a stack takes what the name at its bottom means now', async (t) => {
  const path = await fourPages(t);
  const gateway = await startGateway({ socket: `${path}.sock`, workers: 1, exports: { disk: `tail:${path}` } });
  defer(t, () => gateway.stop());
  const early = await NbdClient.open(t, `${path}.sock`);
  renameSync(path, `${path}.old`);
  writeFileSync(path, Buffer.concat(['skipped', 'new'].map(page)));
  assert.deepEqual([await textAt(early), await textAt(await NbdClient.open(t, `${path}.sock`))], ['b', 'new']);
});
