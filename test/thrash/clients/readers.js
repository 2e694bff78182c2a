/** Clients of the hub's read-only exports of the pool. */
import { join } from 'node:path';
import { KEYS } from '../images.js';
import { Reader } from './reader.js';

const DOOR_KINDS = ['NBD', 'FUSE'];

/** The hub exports the pool once for each key, under the key's name. */
function openReader(world, name, key, doorKind) {
  const { doors, hub } = world;
  const path = join(hub.mountPoint, key, name.replace('@', '/snapshots/'), 'disk');
  return Reader.open(world, name, `the ${key} reader of ${name} over ${doorKind}`, () =>
    doorKind === 'NBD' ? doors.openNbd(hub.socket, `${key}/${name}`, 'structured') : doors.openFuse(path, 'r'),
  );
}

const insistOnReader = (world, name, key, doorKind) =>
  world.trial.until(`${name} to open over ${doorKind}`, () => openReader(world, name, key, doorKind), 500);

/** Reads a name for a few seconds, whatever happens to it. */
export async function browse(world, name, key, random) {
  const reader = await openReader(world, name, key, random.pick(DOOR_KINDS));
  if (reader === undefined) return;
  for (let left = 5 + random.below(20); left > 0; left--) {
    await reader.readSome(random);
    await world.trial.sleep(100);
  }
  await reader.close();
}

/** Checks that new clients get all of what the name means now. */
export async function requireReadable(world, name, keys = KEYS) {
  async function readsAll(key, doorKind) {
    const reader = await insistOnReader(world, name, key, doorKind);
    await reader.readAll();
    await reader.close();
    return !reader.hasFailed;
  }
  for (const [index, doorKind] of DOOR_KINDS.entries()) {
    const key = keys[index % keys.length];
    await world.trial.until(`${name} to be readable over ${doorKind}`, () => readsAll(key, doorKind), 500);
  }
  world.trial.count('names that meant the right thing');
}

/** Checks that new clients get nothing under a name that has gone. The judge fails any read that succeeds. */
export async function requireGone(world, name, key) {
  for (const doorKind of DOOR_KINDS) {
    const reader = await openReader(world, name, key, doorKind);
    await reader?.readAll();
    await reader?.close();
  }
  world.trial.count('names that meant nothing');
}

/** Runs `work` under the eyes of clients who opened the name before, and who read all of it afterwards. */
export async function withReaders(world, { name, keys = KEYS, random, mayBeRefused = false }, work) {
  const { trial } = world;
  const open = mayBeRefused ? openReader : insistOnReader;
  const opening = keys.flatMap((key) => DOOR_KINDS.map((doorKind) => open(world, name, key, doorKind)));
  const readers = (await Promise.all(opening)).filter(Boolean);
  let isDone = false;
  const reading = readers.map((reader) =>
    trial.start('a witness', async () => {
      while (!isDone) await Promise.all([reader.readSome(random), trial.sleep(80)]);
      await reader.readAll();
      await reader.close();
    }),
  );
  await work();
  isDone = true;
  await Promise.all(reading);
}
