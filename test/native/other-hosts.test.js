import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { ROOT, run } from '../../scripts/lib/run.js';
import { mount, needsFuse, openFile, readAt } from '../support/mount.js';
import { needsPrograms } from '../support/needs.js';
import { withOldGlibc, withPageSize } from '../support/other-hosts.js';
import { GIB, KIB, MIB, scratchFile, seededBytes } from '../support/scratch.js';

const WORKLOADS = join(ROOT, 'test/native/memory-workloads.js');

describe('on another host', { ...needsPrograms('gcc'), concurrency: 4 }, () => {
  for (const pageBytes of [16 * KIB, 64 * KIB]) {
    const env = withPageSize(pageBytes);
    for (const [workload, claim] of [
      ['arena', 'idle buffers go back to the system, and their neighbours stay intact'],
      ['pool', "the cache's budget counts what is resident, and pages in use stay intact"],
      ['simulation', 'the promises hold, and the cache returns to its budget'],
    ]) {
      test(`with pages of ${pageBytes} bytes, ${claim}`, async () => {
        assert.equal(Number(await run(process.execPath, [WORKLOADS, workload], { env })), pageBytes);
      });
    }
  }

  test('with large pages, a mounted file can be read', needsFuse(), async (t) => {
    const bytes = seededBytes(1, 4 * MIB);
    const tree = await mount(t, [`v=${await scratchFile(t, bytes.length, [[0, bytes]])}`], {
      env: withPageSize(64 * KIB),
    });
    assert.ok((await readAt(await openFile(t, tree.path('v/disk'), 'r'), 5, bytes.length)).equals(bytes.subarray(5)));
  });

  test('only the memory that is used is committed', () => run(process.execPath, [WORKLOADS, 'commitment']));

  test('a refusal of memory names the remedy', () =>
    run('prlimit', [`--data=${4 * GIB}`, process.execPath, WORKLOADS, 'exhaustion']));

  test('with glibc 2.28, every symbol that is bound exists', async () => {
    const sources = readdirSync(join(ROOT, 'native')).map((name) => readFileSync(join(ROOT, 'native', name), 'utf8'));
    const names = sources
      .filter((source) => source.includes("'libc.so.6'"))
      .flatMap((source) => [...source.matchAll(/'[\w ]+ (\w+)\([^']*\)'/g)].map(([, name]) => name));
    assert.ok(names.includes('mmap') && names.includes('umount2'));
    const script = `
      import assert from 'node:assert/strict';
      import koffi from 'koffi';
      import { libc } from '#dist/native/libc.js';
      const library = koffi.load('libc.so.6');
      assert.throws(() => library.symbol('sem_post'));
      for (const name of process.argv.slice(1)) library.symbol(name);
      const semaphore = new Int32Array(8);
      koffi.call(BigInt(libc.countingCallback), koffi.proto('int', ['void *']), semaphore);
      console.log(semaphore[0]);`;
    const args = ['--input-type=module', '--eval', script, ...names];
    assert.equal(await run(process.execPath, args, { env: withOldGlibc(), cwd: ROOT }), '1\n');
  });
});
