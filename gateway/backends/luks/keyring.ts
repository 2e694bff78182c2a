import type { BlockDevice } from '../../device.js';
import { readBytes } from '../../io/device-io.js';
import { SECTOR_BYTES } from '../../layout/on-disk.js';
import { log } from '../../log.js';
import { plainTextOf } from './open-luks.js';
import type { Passphrases } from './passphrases.js';
import { type Unlocked, unlock } from './unlock.js';

/** Unlocks the LUKS volumes that are found inside disks. Each takes seconds, so its key stays as long as the thread. */
export class Keyring {
  /** By the first sector of a header, which is full of salt. */
  readonly #attempts = new Map<string, { unlocking: Promise<Unlocked>; passphrases: Passphrases }>();

  /** May be replaced by one with more secrets. */
  constructor(public passphrases: Passphrases) {}

  /** The result needs no closing. */
  async plainTextOf(volume: BlockDevice, label: string): Promise<BlockDevice> {
    const name = `${volume.sizeBytes} ${(await readBytes(volume, 0, SECTOR_BYTES)).toString('latin1')}`;
    const { passphrases } = this;
    let attempt = this.#attempts.get(name);
    if (attempt?.passphrases !== passphrases) {
      const tryNow = () => unlock(volume, label, passphrases);
      attempt = { unlocking: attempt?.unlocking.catch(tryNow) ?? tryNow(), passphrases };
      this.#attempts.set(name, attempt);
    }
    const unlocked = { ...(await attempt.unlocking), forget: async () => {} };
    return plainTextOf(volume, unlocked, { label, onLost: ({ message }) => log.error(message) });
  }
}
