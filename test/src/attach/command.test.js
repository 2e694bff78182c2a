import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { attempt, attemptBlockgate, ROOT } from '../../../scripts/lib/run.js';
import { needsPrograms } from '../../support/needs.js';

test('a mistake gets one line with its remedy', async () => {
  for (const [args, pattern] of [
    [['attach', 'nbd://127.0.0.1/a', 'disk.img'], /one source\. Give one SOURCE, or only NBD URIs/],
    [['attach', 'nbd://127.0.0.1/a', '--direct'], /the server's settings\. Give them to it/],
    [['detach', '/dev/nbd0p1'], /Name a whole NBD device/],
  ]) {
    const { status, stdout, stderr } = await attemptBlockgate(args);
    assert.deepEqual([status, stdout, stderr.split('\n').length], [1, '', 2], stderr);
    assert.match(stderr, pattern);
  }
});

test('systemd finds no fault in the template', needsPrograms('systemd-analyze'), async () => {
  const { status, stderr } = await attempt('systemd-analyze', [
    'verify',
    join(ROOT, 'packaging/blockgate-attach@.service'),
  ]);
  assert.deepEqual([status, stderr.split('\n').filter((line) => line.includes('blockgate'))], [0, []]);
});
