/** Checks the simulation itself: each of these bugs, planted in a copy of the compiled code, must make it fail. */
import assert from 'node:assert/strict';
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { attempt, ROOT } from '../support/run.js';
import { scratchFolder } from '../support/scratch.js';

const STALE_READ = /a read returns the latest answered write/;
const LOST_WRITE = /a flushed write survives a power cut/;
const WRONG_DATA = /a read returns|write survives|agrees with/;

const BUGS = {
  'a flush skips the backing': ['cache/volume-cache.js', 'this.#backing.flush(done)', 'done.complete(0)', LOST_WRITE],
  'FUA is ignored': ['gateway/nbd/request.js', '(flags & FUA) !== 0', 'false', LOST_WRITE],
  'a fill that a zeroing overtook is published': [
    'cache/volume-cache.js',
    /(const finish = .*\n.*)PageState.LOADING/,
    '$1PageState.CLEAN',
    STALE_READ,
  ],
  'a buffer is reused while it is being sent': [
    'gateway/nbd/connection.js',
    'this.#queue.releaseWhenSent(request)',
    'request.release()',
    STALE_READ,
  ],
  'a failed write-back counts as saved': [
    'cache/write-batch.js',
    'errno === 0 ? PageState.CLEAN : PageState.DIRTY',
    'PageState.CLEAN',
    WRONG_DATA,
  ],
  'overlapping writes race': [
    'gateway/devices/ordered-writes.js',
    'earlier.unitsStart < change.unitsEnd',
    'false',
    WRONG_DATA,
  ],
  "a dead connection's writes are carried out": [
    'gateway/nbd/connection.js',
    '&& request.changesData',
    '&& false',
    WRONG_DATA,
  ],
  'block status forgets dirty data': ['gateway/devices/cached-device.js', '...unsaved,', '', STALE_READ],
};

for (const [bug, [file, right, wrong, symptom]] of Object.entries(BUGS)) {
  test(`the simulation notices if ${bug}`, async (t) => {
    const copy = scratchFolder(t);
    for (const part of [
      'package.json',
      'dist/native',
      'dist/cache',
      'dist/gateway',
      'test/simulation',
      'test/support',
    ]) {
      cpSync(join(ROOT, part), join(copy, part), { recursive: true });
    }
    symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
    const code = readFileSync(join(copy, 'dist', file), 'utf8');
    assert.notEqual(code.replace(right, wrong), code, `${file} has changed: plant the bug anew`);
    writeFileSync(join(copy, 'dist', file), code.replace(right, wrong));
    const { stderr } = await attempt(process.execPath, [join(copy, 'test/simulation/run-episodes.js'), 0, 60, 1000]);
    assert.match(stderr, /simulate\(\d+, /);
    assert.match(stderr, symptom);
  });
}
