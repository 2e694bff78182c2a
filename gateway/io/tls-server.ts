/** The server's side of a TLS handshake, with credentials laid out as QEMU and nbdkit expect them. */

import { accessSync, existsSync, constants as fileModes } from 'node:fs';
import { join } from 'node:path';
import { Block } from '../../native/arena.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { type Address, type Out, stringIn, viewOf } from '../../native/ffi.js';
import * as constants from '../../native/gnutls.js';
import { CertificateFault, gnutls, TlsAlert, TlsAuth } from '../../native/gnutls.js';
import { setUint64LE } from '../../native/memory.js';
import { shakeHands, tlsPriorities, tlsResult } from './tls-handshake.js';
import { TlsKeys } from './tls-keys.js';

export interface TlsSettings {
  /** Holds server-cert.pem and server-key.pem, and for checking clients ca-cert.pem and perhaps ca-crl.pem. */
  certificateDirectory?: string | undefined;
  verifiesClients: boolean;
  /** Hexadecimal pre-shared keys by user name. */
  keys?: Map<string, string> | undefined;
}

const CLIENT_PURPOSE_OID = '1.3.6.1.5.5.7.3.2';
const COMMON_NAME_OID = '2.5.4.3';
const FAULT_TEXTS = [
  [CertificateFault.REVOKED, 'is revoked'],
  [CertificateFault.EXPIRED, 'has expired'],
  [CertificateFault.NOT_YET_VALID, 'is not valid yet'],
  [CertificateFault.WRONG_PURPOSE, 'is not meant for TLS clients'],
] as const;

/** GnuTLS says neither which file it could not read nor why. */
function checkReadable(path: string): void {
  try {
    accessSync(path, fileModes.R_OK);
  } catch (error) {
    throw systemError(errnoOf(error), `read ${path}`, 'The folder must hold server-cert.pem and server-key.pem');
  }
}

/** Loaded once and then immutable, so that a broken file cannot disturb a running server. */
export class TlsCredentials {
  readonly settings: TlsSettings;
  readonly #certificates: Out<Address> = [0];
  readonly keys: TlsKeys | undefined;
  #users = 1;

  constructor(settings: TlsSettings) {
    this.settings = settings;
    try {
      if (settings.certificateDirectory !== undefined) this.#loadCertificates(settings.certificateDirectory);
      if (settings.keys !== undefined) this.keys = new TlsKeys(settings.keys);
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
    const remedy = 'Both must be PEM files that belong together, and the key must have no passphrase';
    for (const path of [certificate, key]) checkReadable(path);
    tlsResult(tls.loadKeyPair(certificates, certificate, key, pem), `load ${certificate} and ${key}`, remedy);
    if (!this.settings.verifiesClients) return;
    const [authority, revocations] = [join(directory, 'ca-cert.pem'), join(directory, 'ca-crl.pem')];
    if (tls.loadAuthorities(certificates, authority, pem) <= 0) {
      throw new BlockgateError(
        Errno.EINVAL,
        `found no certificate in ${authority}`,
        'Put the PEM certificate of the authority that signs your clients there',
      );
    }
    if (existsSync(revocations) && tls.loadRevocations(certificates, revocations, pem) <= 0) {
      throw new BlockgateError(
        Errno.EINVAL,
        `found no revocation list in ${revocations}`,
        'Put a readable PEM list there, or remove the file',
      );
    }
  }

  startSession(fd: number): TlsSession {
    const tls = gnutls();
    const out: Out<Address> = [0];
    tlsResult(tls.createSession(out, constants.TLS_SERVER_FLAGS), 'start a TLS session');
    const [session] = out;
    const [certificates] = this.#certificates;
    const { keys } = this;
    tls.setPriorities(session, tlsPriorities(keys !== undefined), 0);
    if (certificates) tls.setCredentials(session, TlsAuth.CERTIFICATE, certificates);
    if (keys) tls.setCredentials(session, TlsAuth.PSK, keys.address);
    if (this.settings.verifiesClients) tls.requestCertificate(session, constants.TLS_REQUIRE_CERTIFICATE);
    tls.setDescriptors(session, fd, fd);
    this.#users++;
    return new TlsSession(session, this);
  }

  /** The server's certificate as DER, if it has one. */
  get ownCertificate(): Buffer | undefined {
    const [certificates] = this.#certificates;
    const datum = Buffer.alloc(constants.TLS_DATUM_BYTES);
    if (!certificates || gnutls().ownCertificate(certificates, 0, 0, datum) < 0) return undefined;
    return Buffer.from(viewOf(Number(datum.readBigUInt64LE(0)), datum.readUInt32LE(8)));
  }

  hasRevoked(chain: Address[]): boolean {
    const [certificates] = this.#certificates;
    if (!this.settings.verifiesClients || !certificates) return false;
    const trusted: Out<Address> = [0];
    const faults: Out<number> = [0];
    gnutls().trustList(certificates, trusted);
    gnutls().verifyChain(trusted[0], chain, chain.length, 0, faults, 0);
    return (faults[0] & CertificateFault.REVOKED) !== 0;
  }

  /** Frees the credentials once their last session has ended too. */
  release(): void {
    if (--this.#users > 0) return;
    if (this.#certificates[0]) gnutls().freeCertificates(this.#certificates[0]);
    this.keys?.free();
  }
}

export class TlsSession {
  /** What the client showed. It is kept apart from the session, which only its worker may touch later. */
  readonly #chain: Address[] = [];
  #keyUser: string | undefined;

  constructor(
    readonly address: Address,
    private readonly credentials: TlsCredentials,
  ) {}

  /**
   * Resolves to the names that the client has proved: the user of its key, or the subject and the common
   * name of its certificate; none if it is anonymous.
   */
  async negotiate(waitFor: (events: number) => Promise<void>): Promise<string[]> {
    const tls = gnutls();
    await shakeHands(this.address, waitFor, (result) => this.credentials.keys?.explain(this.address, result));
    if (tls.authType(this.address) === TlsAuth.PSK) {
      this.#keyUser = tls.keyUser(this.address) ?? '';
      return [this.#keyUser];
    }
    if (!this.credentials.settings.verifiesClients) return [];
    this.#verifyClient();
    return namesIn(this.#importChain());
  }

  /** Whether newer credentials have withdrawn what this client proved. A mere renewal, even of the authority, has not. */
  isRejectedBy(newer: TlsCredentials): boolean {
    const { keys, certificateDirectory, verifiesClients } = newer.settings;
    if (newer === this.credentials) return false;
    if (this.#keyUser !== undefined) return keys?.has(this.#keyUser) !== true;
    const isAnonymous = this.#chain.length === 0;
    return certificateDirectory === undefined || (isAnonymous ? verifiesClients : newer.hasRevoked(this.#chain));
  }

  #verifyClient(): void {
    // A gnutls_typed_vdata_st, and behind it the text that it points to.
    const purpose = Block.take(64);
    purpose.bytes.fill(0, 0, 64).write(CLIENT_PURPOSE_OID, 32);
    purpose.view.setInt32(0, constants.TLS_CHECK_KEY_PURPOSE, true);
    setUint64LE(purpose.view, 8, purpose.address + 32);
    const faults: Out<number> = [1];
    const result = gnutls().verifyPeer(this.address, purpose.address, 1, faults);
    purpose.release();
    if (result === 0 && faults[0] === 0) return;
    gnutls().sendAlert(this.address, TlsAlert.FATAL, TlsAlert.BAD_CERTIFICATE);
    const [, text = 'is not signed by ca-cert.pem'] = FAULT_TEXTS.find(([fault]) => faults[0] & fault) ?? [];
    throw new BlockgateError(Errno.EACCES, `the client's certificate ${text}`);
  }

  /** Returns the client's own certificate. */
  #importChain(): Address {
    const tls = gnutls();
    const action = "read the client's certificate";
    const count: Out<number> = [0];
    const data = tls.peerChain(this.address, count);
    for (let index = 0; index < count[0]; index++) {
      const out: Out<Address> = [0];
      tlsResult(tls.createCertificate(out), action);
      this.#chain.push(out[0]);
      const datum = data + index * constants.TLS_DATUM_BYTES;
      tlsResult(tls.importCertificate(out[0], datum, constants.TLS_FORMAT_DER), action);
    }
    return this.#chain[0] as Address;
  }

  free(): void {
    for (const certificate of this.#chain) gnutls().freeCertificate(certificate);
    this.credentials.keys?.forget(this.address);
    gnutls().freeSession(this.address);
    this.credentials.release();
  }
}

/** QEMU and OpenSSL write the parts of a subject in one order, and certtool in the other. */
const inBothOrders = (subject: string) => [subject, (subject.match(/(?:\\.|[^,\\])+/gs) ?? []).reverse().join(',')];

/** The subject of a certificate, and its common name. */
function namesIn(certificate: Address): string[] {
  const tls = gnutls();
  const nameFrom = (read: (text: Buffer, size: Out<number>) => number) => {
    const text = Buffer.alloc(4096);
    const size: Out<number> = [text.length];
    // A name with a NUL inside would pass for the part before it.
    return read(text, size) === 0 && text.indexOf(0) === size[0] ? [stringIn(text)] : [];
  };
  const commonNames = nameFrom((text, size) => tls.subjectPart(certificate, COMMON_NAME_OID, 0, 0, text, size));
  return [
    ...nameFrom((text, size) => tls.subject(certificate, text, size)).flatMap(inBothOrders),
    // And one with an equals sign could pass for somebody else's subject.
    ...commonNames.filter((name) => !name.includes('=')),
  ];
}
