import { CephDecoder } from '../../gateway/backends/rbd/ceph-decoder.js';
import { DIRECTORY_OBJECT, TRASH_OBJECT } from '../../gateway/backends/rbd/object-names.js';
import { type ObjectStore, unlessTimedOut } from '../../gateway/backends/rebuilt/stores/object-store.js';
import { log } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';

const ID_KEY = 'id_';

/** What a pool's directory and trash say of its format 2 images, by id. */
export type ImageRegister = Map<string, { name: string; isTrashed: boolean }>;

function trashedName(decoder: CephDecoder): string {
  const { body } = decoder.struct();
  body.take(1); // who moved it there
  return body.text();
}

/** Damage costs only names, so it is reported and passed over. */
export async function readImageRegister(store: ObjectStore): Promise<ImageRegister> {
  const register: ImageRegister = new Map();
  const warn = (error: unknown) => log.warn(messageOf(error));
  for (const object of [DIRECTORY_OBJECT, TRASH_OBJECT]) {
    const isTrashed = object === TRASH_OBJECT;
    for (const [key, value] of (await store.omap(object).catch(unlessTimedOut(warn))) ?? []) {
      if (!key.startsWith(ID_KEY)) continue;
      try {
        const decoder = new CephDecoder(value, `${key} in ${object}`);
        register.set(key.slice(ID_KEY.length), { name: isTrashed ? trashedName(decoder) : decoder.text(), isTrashed });
      } catch (error) {
        warn(error);
      }
    }
  }
  return register;
}
