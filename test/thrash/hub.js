/**
 * The gateway that nothing is done to. It exports the pool read-only, so it meets every change and every stall.
 * Beside that it has an image and a file under load, which must never fail.
 */
import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { mountPoint } from '../support/mount.js';
import { Writer } from './clients/writer.js';
import { KEYS } from './images.js';

const IMAGE = 'steady';

export async function startHub({ t, trial, images, gateways, doors }) {
  const random = trial.newRandom();
  const mount = mountPoint(t);
  const folder = dirname(mount);
  const ledgers = { image: (await images.create(IMAGE, random)).ledger, file: images.newLedger() };
  ledgers.file.mayInterleave = true;
  writeFileSync(join(folder, 'steady.img'), ledgers.file.fill(random));
  const poolFor = (key) => [key, { source: 'rbd:rbd/', 'read-only': true, ...images.settingsFor(key) }];
  const exports = { image: `rbd:rbd/${IMAGE}`, file: 'steady.img' };
  // With one worker, whatever holds that up holds up the healthy volumes.
  const settings = { mount, workers: 1, exports, pools: Object.fromEntries(KEYS.map(poolFor)) };
  const gateway = await gateways.start('hub', { folder, stateFolder: folder, settings });

  async function startWriter(name) {
    const parts = {
      label: `the hub's ${name}`,
      ledger: ledgers[name],
      cacheMode: 'writethrough',
      countedAs: 'the hub',
      random,
    };
    return new Writer(trial, { ...parts, doors: await doors.openForWriting(gateway, name, random) }).start();
  }
  const [image, file] = [await startWriter('image'), await startWriter('file')];

  return {
    socket: gateway.socket,
    mountPoint: mount,
    async requireFileAnswers() {
      await file.progress();
      trial.count('answers from a file during a stall');
    },
    async requireAllAnswer() {
      await Promise.all([image.progress(), file.progress()]);
      trial.count('answers from healthy volumes');
    },
    async close() {
      await Promise.all([image.stop(), file.stop()]);
      await gateway.stop();
      await images.audit(IMAGE);
    },
  };
}
