import { BlockgateError, Errno } from '../../../native/errors.js';
import { viewOf } from '../../../native/ffi.js';
import { Secret, type SecretPlace } from '../../../native/secret-memory.js';
import { Cleanup } from '../../cleanup.js';
import type { BlockDevice } from '../../device.js';
import { LuksHeader, type LuksLayout } from './header.js';
import { inTurn, type Passphrases } from './passphrases.js';
import { SectorCipher } from './sector-cipher.js';

const [LINE_FEED, CARRIAGE_RETURN] = [10, 13];

export interface Unlocked {
  layout: LuksLayout;
  /** The first sector of the header that it was unlocked with. */
  start: Buffer;
  key: SecretPlace;
  cipher: SectorCipher;
  /** Wipes the key. */
  forget(): Promise<void>;
}

/** cryptsetup takes all of a key file, while `rbd` 16 and a prompt leave out the end of its last line. */
function spellingsOf({ address, length }: SecretPlace): SecretPlace[] {
  const bytes = viewOf(address, length);
  const lengths = [length];
  if (bytes.at(-1) === LINE_FEED) lengths.push(length - 1);
  if (bytes.at(-1) === LINE_FEED && bytes.at(-2) === CARRIAGE_RETURN) lengths.push(length - 2);
  return lengths.map((each) => ({ address, length: each }));
}

export function unlock(
  volume: BlockDevice,
  label: string,
  passphrases: Passphrases,
  noteProgress: () => void = () => {},
): Promise<Unlocked> {
  const { secrets } = passphrases;
  return Cleanup.onFailure((cleanup) =>
    LuksHeader.copyOf(volume, label, async (header) => {
      // No turn includes a read, or one stalled disk would keep every other locked.
      const layout = await inTurn(passphrases, noteProgress, () => header.load());
      await header.copyKeySlots();
      const key = new Secret(layout.keyBytes);
      cleanup.add(() => key.wipe());
      for (const passphrase of secrets.flatMap(spellingsOf)) {
        if (!(await inTurn(passphrases, noteProgress, () => header.openSlot(passphrase, key)))) continue;
        const cipher = new SectorCipher(key, layout);
        cleanup.add(() => cipher.free());
        return { layout, start: header.start, key, cipher, forget: () => cleanup.run() };
      }
      const origins = secrets.map(({ origin }) => origin).join(' or ');
      const cause =
        secrets.length > 0 ? `the passphrase from ${origins} does not unlock ${label}` : `${label} is locked`;
      throw new BlockgateError(Errno.EACCES, cause, 'Name a file with its passphrase as --key-file');
    }),
  );
}
