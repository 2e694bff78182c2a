import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { test } from 'node:test';
import { PinnedFile } from '#dist/src/host/pinned-file.js';
import { thisHost } from '#dist/src/pools/drivers/zfs/zfs-host.js';
import { ZfsPool } from '#dist/src/pools/drivers/zfs/zfs-pool.js';
import { holdDevice } from '#dist/src/pools/drivers/zfs/zvol-device.js';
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
  const host = {
    ...thisHost(),
    deviceFolder,
    deviceTimeoutMs: 200,
    zvolNameOf: async ({ path }) => names[basename(path)],
  };
  const device = await holdDevice(host, 'tank/a');
  await device.close();
  assert.equal(device.path, join(deviceFolder, 'zd16'));
  await assert.rejects(holdDevice(host, 'tank/b'), /no device for the zvol tank\/b appeared within 0.2 s/);
});

test('a device that is no zvol does not pass for one', needsRoot(), async (t) => {
  const device = await PinnedFile.open(await loopDevice(t, await scratchFile(t, MIB)));
  await assert.rejects(thisHost().zvolNameOf(device), /cannot query/);
  await device.close();
});

test('a stream that is cut short, in an unknown form or of another snapshot never passes for no change', async () => {
  const { calls } = JSON.parse(readFileSync(new URL('fixtures/zfs-recording.json', import.meta.url), 'utf8'));
  const at = calls.findIndex(({ command }) => command.startsWith('zfs send -i'));
  const changesWith = (spoil) => {
    const spoilt = [...calls.slice(at - 3, at), { ...calls[at], output: spoil(calls[at].output) }];
    const pool = new ZfsPool({ backend: 'zfs', dataset: RECORDED_ZPOOL }, replayingHost(spoilt));
    return pool.changedRanges({ volume: 'vms/my disk', snapshot: 'two' }, 'one');
  };
  const replacing = (pattern, text) => (lines) => lines.map((line) => line.replace(pattern, text));
  const everything = [{ offset: 0, length: SCENARIO_VOLUME_BYTES }];
  assert.notDeepEqual(await changesWith((lines) => lines), everything);
  assert.deepEqual(await changesWith((lines) => lines.slice(0, 14)), everything);
  assert.deepEqual(await changesWith(replacing(/^WRITE object = /, 'WRITE object=')), everything);
  assert.deepEqual(await changesWith(replacing(/logical_size/, 'size')), everything);
  await assert.rejects(changesWith(replacing(/fromguid = .*/, 'fromguid = 1f')), /@one has just been replaced/);
});
