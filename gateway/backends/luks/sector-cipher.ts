import { Block } from '../../../native/arena.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { Address, Out } from '../../../native/ffi.js';
import { AesXts, gnutls, TLS_DATUM_BYTES } from '../../../native/gnutls.js';
import { setUint64LE } from '../../../native/memory.js';
import { protectStateBehind, type SecretPlace } from '../../../native/secret-memory.js';
import { SECTOR_BYTES } from '../../layout/on-disk.js';
import { log } from '../../log.js';
import type { LuksLayout } from './header.js';

const IV_BYTES = 16;
/** One for each direction. */
const STATE_COUNT = 2;
const ROUND_KEY_BYTES = 16;

/** aes-xts-plain64, by GnuTLS. It belongs to one thread. */
export class SectorCipher {
  readonly #library = gnutls();
  readonly #iv = Block.take(IV_BYTES);
  readonly #handle: Address;

  constructor(
    key: SecretPlace,
    private readonly layout: LuksLayout,
  ) {
    const datum = this.#iv;
    setUint64LE(datum.view, 0, key.address);
    setUint64LE(datum.view, 8, key.length);
    const handle: Out<Address> = [0];
    const result = this.#library.createCipher(handle, key.length === 64 ? AesXts[256] : AesXts[128], datum.address, 0);
    datum.bytes.fill(0, 0, TLS_DATUM_BYTES);
    if (result < 0) {
      datum.release();
      const cause = `GnuTLS cannot use AES-XTS: ${this.#library.describe(result)}`;
      throw new BlockgateError(Errno.ENOTSUP, cause, 'It takes version 3.6.8 or later');
    }
    [this.#handle] = handle;
    // The second half of the key encrypts in both directions, and such round keys start with the key itself.
    const firstRoundKey = { address: key.address + key.length / 2, length: ROUND_KEY_BYTES };
    if (protectStateBehind(this.#handle, firstRoundKey) < STATE_COUNT)
      log.warn("GnuTLS's copy of a LUKS key could not be locked in memory. Raise `ulimit -l`, or encrypt the swap");
  }

  /** Whole sectors, which lie at `offset` of the data. False if GnuTLS fails. */
  encrypt(offset: number, length: number, from: Address, to: Address): boolean {
    return this.#apply(this.#library.encrypt, offset, length, from, to);
  }

  decrypt(offset: number, length: number, address: Address): boolean {
    return this.#apply(this.#library.decrypt, offset, length, address, address);
  }

  #apply(cipher: ReturnType<typeof gnutls>['encrypt'], offset: number, length: number, from: Address, to: Address) {
    const { sectorBytes, firstIv } = this.layout;
    const { setIv } = this.#library;
    const { view, address } = this.#iv;
    const handle = this.#handle;
    for (let at = 0; at < length; at += sectorBytes) {
      // The IV counts 512 bytes, however large a sector is.
      setUint64LE(view, 0, firstIv + (offset + at) / SECTOR_BYTES);
      setIv(handle, address, IV_BYTES);
      if (cipher(handle, from + at, sectorBytes, to + at, sectorBytes) < 0) return false;
    }
    return true;
  }

  free(): void {
    this.#library.freeCipher(this.#handle);
    this.#iv.release();
  }
}
