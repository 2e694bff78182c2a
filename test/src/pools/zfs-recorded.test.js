import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { test } from 'node:test';
import { THIS_HOST } from '#dist/src/pools/zfs/zfs-host.js';
import { waitForDevice } from '#dist/src/pools/zfs/zvol-device.js';
import { needsRoot } from '../../support/needs.js';
import { loopDevice, MIB, scratchFile, scratchFolder } from '../../support/scratch.js';
import { RECORDED_ZPOOL, replayingHost } from './zfs-recording.js';
import { runZfsScenario, SCENARIO_VOLUME_BYTES } from './zfs-scenario.js';

test('the ZFS driver works with recorded output and a loop device', needsRoot(), async (t) => {
  const { calls } = JSON.parse(readFileSync(new URL('fixtures/zfs-recording.json', import.meta.url), 'utf8'));
  const device = await loopDevice(t, await scratchFile(t, SCENARIO_VOLUME_BYTES));
  await runZfsScenario(replayingHost(calls, scratchFolder(t), device), RECORDED_ZPOOL);
  assert.deepEqual(calls, []);
});

test('a device is found by its own word when the link is wrong, and never a partition', async (t) => {
  const deviceFolder = scratchFolder(t);
  const names = { a: 'tank/other', zd0: 'tank/other', zd0p1: 'tank/a', zd16: 'tank/a' };
  for (const name of ['zd0', 'zd0p1', 'zd16']) writeFileSync(join(deviceFolder, name), '');
  const host = { deviceFolder, deviceTimeoutMs: 200, zvolNameOf: async (path) => names[basename(path)] };
  assert.equal(await waitForDevice(host, 'tank/a'), join(deviceFolder, 'zd16'));
  await assert.rejects(waitForDevice(host, 'tank/b'), /no device for the zvol tank\/b appeared within 0.2 s/);
});

test('a device that is no zvol does not pass for one', needsRoot(), async (t) => {
  await assert.rejects(THIS_HOST.zvolNameOf(await loopDevice(t, await scratchFile(t, MIB))), /cannot query/);
});
