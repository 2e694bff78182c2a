import assert from 'node:assert/strict';
import { createVolume } from '#dist/src/volumes/build.js';
import { run } from '../../../scripts/lib/run.js';
import { NbdClient } from '../../support/nbd-client.js';
import { KIB, MIB, seededBytes } from '../../support/scratch.js';
import { assertSameBytes, totalLength } from './volume-io.js';

const SIZE = 16 * MIB;
const DIRTY = 1;

/** Backs a new volume up through `gateway`, which serves the pool: a full copy, and then two increments. */
export async function checkIncrementalBackup(t, pool, gateway, options = {}) {
  const volume = 'disk';
  const connect = (name) => NbdClient.open(t, gateway.socket, { name });
  await createVolume(pool, volume, SIZE, options);
  const guest = await connect(volume);
  const snapshotAfter = async (snapshot, ...changes) => {
    await Promise.all(changes);
    await guest.flush();
    await pool.createSnapshot({ volume, snapshot }, {});
  };
  await snapshotAfter('full', guest.write(0, seededBytes('full', 12 * MIB)));
  await snapshotAfter('mon', guest.write(MIB + 1, seededBytes('mon', 5000)), guest.trim(4 * MIB, 4 * MIB));
  await snapshotAfter('tue', guest.write(SIZE - 512, seededBytes('tue', 512)), guest.zero(9 * MIB, 300 * KIB));
  const expected = await guest.read(0, SIZE);
  await guest.write(0, seededBytes('later', MIB));
  await guest.disconnect();

  const full = await connect(`${volume}@full`);
  const copy = Buffer.from(await full.read(0, SIZE));
  await full.disconnect();
  for (const [older, newer] of [
    ['full', 'mon'],
    ['mon', 'tue'],
  ]) {
    const snapshot = await connect(`${volume}@${newer}`);
    const map = await run('nbdinfo', ['--json', `--map=qemu:dirty-bitmap:${older}`, gateway.uri(`${volume}@${newer}`)]);
    const dirty = JSON.parse(map).filter(({ type }) => type === DIRTY);
    assert.ok(totalLength(dirty) <= (3 * SIZE) / 4, map);
    for (const { offset, length } of dirty) (await snapshot.read(offset, length)).copy(copy, offset);
    await snapshot.disconnect();
  }
  assertSameBytes(copy, expected, 'the backup and the last snapshot');
}
