import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ceph, rbd, removeLater, uniqueName } from './ceph.js';
import { page } from './pages.js';
import { MIB, scratchFolder } from './scratch.js';

/** An image of 8 MiB with `text` at the start of both its objects. Resolves to POOL/IMAGE. */
export async function imageSaying(t, text, { image = `rbd/${uniqueName('image')}`, args = [], env } = {}) {
  const half = Buffer.concat([page(text)], 4 * MIB);
  await rbd(['import', '--no-progress', ...args, '-', image], { input: Buffer.concat([half, half]), env });
  removeLater(t, image, { env });
  return image;
}

/** The flags for a new key, which may not even watch an image. */
export async function readOnlyLogin(t) {
  const [user, keyring] = [uniqueName('reader'), join(scratchFolder(t), 'keyring')];
  const caps = ['mon', 'profile rbd', 'osd', 'profile rbd-read-only'];
  writeFileSync(keyring, await ceph(['auth', 'get-or-create', `client.${user}`, ...caps]));
  return ['--id', user, '--keyring', keyring];
}

export const lockOwner = async (image) => JSON.parse(await rbd(['lock', 'ls', '--format=json', image]))[0];

/** Options for a gateway that does not know the others as its predecessors. */
export const anotherHost = (t) => ({ env: { BLOCKGATE_STATE_DIR: scratchFolder(t) } });
