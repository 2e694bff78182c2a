/** The server's side of a TLS handshake, with credentials laid out as QEMU and nbdkit expect them. */
import { existsSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { Block } from '../../native/arena.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { type Address, type Out, stringIn } from '../../native/ffi.js';
import * as constants from '../../native/gnutls.js';
import { gnutls, TlsAuth, TlsResult } from '../../native/gnutls.js';
import { checked, libc } from '../../native/libc.js';
import { setUint64LE } from '../../native/memory.js';
import { Ready } from './reactor.js';

export interface TlsSettings {
  /** Holds server-cert.pem and server-key.pem, and for checking clients ca-cert.pem and perhaps ca-crl.pem. */
  certificateDirectory?: string | undefined;
  verifiesClients: boolean;
  /** Hexadecimal pre-shared keys by user name. */
  keys?: Map<string, string> | undefined;
}

const PRIORITIES = 'NORMAL:-VERS-TLS1.0:-VERS-TLS1.1';
const KEY_PRIORITIES = ':+ECDHE-PSK:+DHE-PSK:+PSK';
const CLIENT_PURPOSE_OID = '1.3.6.1.5.5.7.3.2';
const COMMON_NAME_OID = '2.5.4.3';
const MEMFD_CLOEXEC = 1;

function tlsResult(result: number, action: string, remedy?: string): number {
  if (result >= 0) return result;
  throw new BlockgateError(Errno.EPROTO, `cannot ${action}: ${gnutls().describe(result).replace(/\.$/, '')}`, remedy);
}

/** Loaded once and then immutable, so that a broken file cannot disturb a running server. */
export class TlsCredentials {
  readonly #settings: TlsSettings;
  readonly #certificates: Out<Address> = [0];
  readonly #keys: Out<Address> = [0];
  #keyFileFd = -1;
  #users = 1;

  constructor(settings: TlsSettings) {
    this.#settings = settings;
    try {
      if (settings.certificateDirectory !== undefined) this.#loadCertificates(settings.certificateDirectory);
      if (settings.keys !== undefined) this.#loadKeys(settings.keys);
    } catch (error) {
      this.release();
      throw error;
    }
  }

  #loadCertificates(directory: string): void {
    const tls = gnutls();
    const pem = constants.TLS_FORMAT_PEM;
    tlsResult(tls.createCertificates(this.#certificates), 'set up TLS');
    const [certificates] = this.#certificates;
    const [certificate, key] = [join(directory, 'server-cert.pem'), join(directory, 'server-key.pem')];
    const remedy = 'Both must be readable PEM files that belong together';
    tlsResult(tls.loadKeyPair(certificates, certificate, key, pem), `load ${certificate} and ${key}`, remedy);
    if (!this.#settings.verifiesClients) return;
    const [authority, revocations] = [join(directory, 'ca-cert.pem'), join(directory, 'ca-crl.pem')];
    if (tls.loadAuthorities(certificates, authority, pem) <= 0) {
      throw new BlockgateError(
        Errno.EINVAL,
        `found no certificate in ${authority}`,
        'Put the PEM certificate of the authority that signs your clients there',
      );
    }
    if (existsSync(revocations)) tlsResult(tls.loadRevocations(certificates, revocations, pem), `load ${revocations}`);
  }

  /** GnuTLS reads its key file at every handshake, so it gets a private copy in memory. */
  #loadKeys(keys: Map<string, string>): void {
    this.#keyFileFd = checked(libc.memfdCreate('tls-keys', MEMFD_CLOEXEC), 'hold the TLS keys');
    writeSync(this.#keyFileFd, [...keys].map(([user, key]) => `${user}:${key}\n`).join(''));
    tlsResult(gnutls().createKeys(this.#keys), 'set up TLS');
    tlsResult(gnutls().useKeyFile(this.#keys[0], `/proc/self/fd/${this.#keyFileFd}`), 'load the TLS keys');
  }

  startSession(fd: number): TlsSession {
    const tls = gnutls();
    const out: Out<Address> = [0];
    tlsResult(tls.createSession(out, constants.TLS_SERVER_FLAGS), 'start a TLS session');
    const [session] = out;
    const [certificates] = this.#certificates;
    const [keys] = this.#keys;
    tls.setPriorities(session, keys ? PRIORITIES + KEY_PRIORITIES : PRIORITIES, 0);
    if (certificates) tls.setCredentials(session, TlsAuth.CERTIFICATE, certificates);
    if (keys) tls.setCredentials(session, TlsAuth.PSK, keys);
    if (this.#settings.verifiesClients) tls.requestCertificate(session, constants.TLS_REQUIRE_CERTIFICATE);
    tls.setDescriptors(session, fd, fd);
    this.#users++;
    return new TlsSession(session, this.#settings.verifiesClients, this);
  }

  /** Frees the credentials once their last session has ended too. */
  release(): void {
    if (--this.#users > 0) return;
    if (this.#certificates[0]) gnutls().freeCertificates(this.#certificates[0]);
    if (this.#keys[0]) gnutls().freeKeys(this.#keys[0]);
    if (this.#keyFileFd >= 0) libc.close(this.#keyFileFd);
  }
}

export class TlsSession {
  constructor(
    readonly address: Address,
    private readonly verifiesClient: boolean,
    private readonly credentials: TlsCredentials,
  ) {}

  /**
   * Resolves to the names that the client has proved: the user of its key, or the subject and the common
   * name of its certificate; none if it is anonymous.
   */
  async negotiate(waitFor: (events: number) => Promise<void>): Promise<string[]> {
    const tls = gnutls();
    for (let result = tls.handshake(this.address); result < 0; result = tls.handshake(this.address)) {
      if (result !== TlsResult.AGAIN && tls.isFatal(result)) {
        tls.sendAlertFor(this.address, result);
        tlsResult(result, 'complete the TLS handshake');
      }
      await waitFor(tls.wantsToWrite(this.address) ? Ready.WRITE : Ready.READ);
    }
    if (tls.authType(this.address) === TlsAuth.PSK) return [tls.keyUser(this.address) ?? ''];
    if (!this.verifiesClient) return [];
    if (this.#isClientTrusted()) return this.#certificateNames();
    throw new BlockgateError(
      Errno.EACCES,
      "the client's certificate is expired, revoked, not for clients, or not signed by ca-cert.pem",
    );
  }

  #isClientTrusted(): boolean {
    // A gnutls_typed_vdata_st, and behind it the text that it points to.
    const purpose = Block.take(64);
    purpose.bytes.fill(0, 0, 64).write(CLIENT_PURPOSE_OID, 32);
    purpose.view.setInt32(0, constants.TLS_CHECK_KEY_PURPOSE, true);
    setUint64LE(purpose.view, 8, purpose.address + 32);
    const faults: Out<number> = [1];
    const result = gnutls().verifyPeer(this.address, purpose.address, 1, faults);
    purpose.release();
    return result === 0 && faults[0] === 0;
  }

  #certificateNames(): string[] {
    const tls = gnutls();
    const out: Out<Address> = [0];
    tlsResult(tls.createCertificate(out), "read the client's certificate");
    const [certificate] = out;
    const nameFrom = (read: (text: Buffer, size: Out<number>) => number) => {
      const text = Buffer.alloc(4096);
      const size: Out<number> = [text.length];
      // A name with a NUL inside would pass for the part before it.
      return read(text, size) === 0 && text.indexOf(0) === size[0] ? [stringIn(text)] : [];
    };
    try {
      const leaf = tls.peerChain(this.address, [0]);
      tlsResult(tls.importCertificate(certificate, leaf, constants.TLS_FORMAT_DER), "read the client's certificate");
      return [
        ...nameFrom((text, size) => tls.subject(certificate, text, size)),
        ...nameFrom((text, size) => tls.subjectPart(certificate, COMMON_NAME_OID, 0, 0, text, size)),
      ];
    } finally {
      tls.freeCertificate(certificate);
    }
  }

  free(): void {
    gnutls().freeSession(this.address);
    this.credentials.release();
  }
}
