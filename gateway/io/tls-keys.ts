/** The server's pre-shared keys. GnuTLS asks for each by a callback, which is the only way to learn who failed. */
import { Block } from '../../native/arena.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { type Address, type Out, stringAt, withCallback } from '../../native/ffi.js';
import { gnutls, TLS_DATUM_BYTES, TlsResult } from '../../native/gnutls.js';
import { setUint64LE } from '../../native/memory.js';
import { tlsResult } from './tls-handshake.js';

/** GnuTLS then goes on with a random key, so that a client cannot tell which users exist. */
const UNKNOWN_USER = 1;
/** How a wrong key shows in TLS 1.3, and in TLS 1.2. */
const WRONG_KEY_RESULTS: number[] = [TlsResult.ILLEGAL_PARAMETER, TlsResult.DECRYPTION_FAILED];

export class TlsKeys {
  /** GnuTLS's credentials. */
  readonly address: Address;
  /** By session. */
  readonly #claimedUsers = new Map<Address, string>();
  #unregister = () => {};

  /** `keys` are hexadecimal, by user name. */
  constructor(private readonly keys: Map<string, string>) {
    const out: Out<Address> = [0];
    tlsResult(gnutls().createKeys(out), 'set up TLS');
    [this.address] = out;
    const lookUp = (session = 0, user = 0, key = 0) => this.#lookUp(session, stringAt(user), key);
    void withCallback('int', ['uintptr_t', 'uintptr_t', 'uintptr_t'], lookUp, (callback) => {
      gnutls().lookUpKeysWith(this.address, callback);
      return new Promise<void>((resolve) => {
        this.#unregister = resolve;
      });
    });
  }

  #lookUp(session: Address, user: string, keyDatum: Address): number {
    this.#claimedUsers.set(session, user);
    const key = this.keys.get(user);
    if (key === undefined) return UNKNOWN_USER;
    // A gnutls_datum_t, and behind it the text that it points to.
    const hex = Block.take(TLS_DATUM_BYTES + key.length);
    setUint64LE(hex.view, 0, hex.address + TLS_DATUM_BYTES);
    hex.view.setUint32(8, hex.bytes.write(key, TLS_DATUM_BYTES), true);
    const result = gnutls().decodeHex(hex.address, keyDatum);
    hex.bytes.fill(0, 0, TLS_DATUM_BYTES + key.length);
    hex.release();
    return result < 0 ? -1 : 0;
  }

  /** Why the handshake of `session` has failed with `result`, if its key was the cause. */
  explain(session: Address, result: number): Error | undefined {
    const user = this.#claimedUsers.get(session);
    if (user === undefined) return undefined;
    if (!this.keys.has(user)) {
      const cause = `it offered a pre-shared key for the unknown user "${user}"`;
      return new BlockgateError(Errno.EACCES, cause, 'Correct the name, or add it to the --tls-psk file and reload');
    }
    if (!WRONG_KEY_RESULTS.includes(result)) return undefined;
    const cause = `it offered a wrong pre-shared key for the user "${user}"`;
    return new BlockgateError(Errno.EACCES, cause, "Give it that user's line of the --tls-psk file");
  }

  forget(session: Address): void {
    this.#claimedUsers.delete(session);
  }

  free(): void {
    gnutls().freeKeys(this.address);
    this.#unregister();
  }
}
