import assert from 'node:assert/strict';
import { test } from 'node:test';
import { BlockgateError, Errno } from '#dist/native/errors.js';
import { createVolume } from '#dist/src/volumes/build.js';
import { ROOT, run } from '../../../scripts/lib/run.js';
import { captureLog } from '../../support/corruption.js';

test('the waits of a `vol create` that stalls do not add up', async () => {
  const nameTwo =
    "import { temporaryName as name } from '#dist/src/pools/temporary-names.js'; console.log(name(), name())";
  const leftovers = (await run(process.execPath, ['--input-type=module', '-e', nameTwo], { cwd: ROOT }))
    .trim()
    .split(' ');
  const stall = () => Promise.reject(new BlockgateError(Errno.ETIMEDOUT, 'Ceph does not answer'));
  const [log, removed] = [captureLog(), []];
  const pool = {
    ref: { backend: 'rbd', pool: 'rbd', namespace: '', ceph: {} },
    checkNames() {},
    info: () => Promise.reject(new BlockgateError(Errno.ENOENT, 'no such image')),
    members: async () => leftovers.map((volume) => ({ volume })),
    remove: ({ volume }) => removed.push(volume) && stall(),
    create: stall,
    has: () => new Promise(() => {}),
  };
  await assert.rejects(createVolume(pool, 'new', 1, {}), /Ceph does not answer/);
  assert.deepEqual(removed, leftovers.slice(0, 1));
  assert.match(log.at(-1), /may be left over/);
});
