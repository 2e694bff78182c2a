/**
 * GnuTLS, as gnutls/gnutls.h declares it. Unlike a session of Node's TLS, one of these can move from the
 * thread that negotiated it to the worker that owns the volume, and it works on native memory.
 */
import { type Address, lazyLibrary, type Out } from './ffi.js';

type Session = Address;
type Credentials = Address;
type Certificate = Address;
type Cipher = Address;

export const TlsResult = {
  AGAIN: -28,
  INTERRUPTED: -52,
  DECRYPTION_FAILED: -24,
  ILLEGAL_PARAMETER: -55,
  PREMATURE_END: -110,
} as const;
export const TlsAuth = { CERTIFICATE: 1, PSK: 4 } as const;
/** SERVER, NONBLOCK, NO_SIGNAL and NO_TICKETS. */
export const TLS_SERVER_FLAGS = 1 | (1 << 3) | (1 << 6) | (1 << 10);
/** CLIENT, NONBLOCK and NO_SIGNAL. */
export const TLS_CLIENT_FLAGS = 2 | (1 << 3) | (1 << 6);
export const TLS_KEY_HEX = 1;
export const TLS_FORMAT_DER = 0;
export const TLS_FORMAT_PEM = 1;
export const TLS_REQUIRE_CERTIFICATE = 2;
export const TLS_CHECK_KEY_PURPOSE = 2;
export const TLS_SHUT_WRITE = 1;
export const TlsAlert = { FATAL: 2, BAD_CERTIFICATE: 42 } as const;
export const CertificateFault = {
  REVOKED: 1 << 5,
  NOT_YET_VALID: 1 << 9,
  EXPIRED: 1 << 10,
  WRONG_PURPOSE: 1 << 18,
} as const;
/** By the bits of each of its two keys. */
export const AesXts = { 128: 32, 256: 33 } as const;
/** The size of a gnutls_datum_t. */
export const TLS_DATUM_BYTES = 16;

const REMEDY = 'Install GnuTLS (Debian: apt-get install libgnutls30)';

export const gnutls = lazyLibrary('libgnutls.so.30', REMEDY, (bind) => ({
  describe: bind<[number], string>('str gnutls_strerror(int)'),
  isFatal: bind<[number]>('int gnutls_error_is_fatal(int)'),

  /** The key is a gnutls_datum_t. */
  createCipher: bind<[Out<Cipher>, number, Address, 0]>(
    'int gnutls_cipher_init(_Out_ uintptr_t *, int, uintptr_t, uintptr_t)',
  ),
  freeCipher: bind<[Cipher], void>('void gnutls_cipher_deinit(uintptr_t)'),
  setIv: bind<[Cipher, Address, number], void>('void gnutls_cipher_set_iv(uintptr_t, uintptr_t, size_t)'),
  encrypt: bind<[Cipher, Address, number, Address, number]>(
    'int gnutls_cipher_encrypt2(uintptr_t, uintptr_t, size_t, uintptr_t, size_t)',
  ),
  decrypt: bind<[Cipher, Address, number, Address, number]>(
    'int gnutls_cipher_decrypt2(uintptr_t, uintptr_t, size_t, uintptr_t, size_t)',
  ),

  createCertificates: bind<[Out<Credentials>]>('int gnutls_certificate_allocate_credentials(_Out_ uintptr_t *)'),
  freeCertificates: bind<[Credentials], void>('void gnutls_certificate_free_credentials(uintptr_t)'),
  loadKeyPair: bind<[Credentials, string, string, number]>(
    'int gnutls_certificate_set_x509_key_file(uintptr_t, str, str, int)',
  ),
  loadAuthorities: bind<[Credentials, string, number]>(
    'int gnutls_certificate_set_x509_trust_file(uintptr_t, str, int)',
  ),
  loadRevocations: bind<[Credentials, string, number]>('int gnutls_certificate_set_x509_crl_file(uintptr_t, str, int)'),
  ownCertificate: bind<[Credentials, 0, 0, Buffer]>(
    'int gnutls_certificate_get_crt_raw(uintptr_t, uint32_t, uint32_t, void *)',
  ),
  trustList: bind<[Credentials, Out<Address>], void>(
    'void gnutls_certificate_get_trust_list(uintptr_t, _Out_ uintptr_t *)',
  ),
  verifyChain: bind<[Address, Certificate[], number, 0, Out<number>, 0]>(
    'int gnutls_x509_trust_list_verify_crt(uintptr_t, const uintptr_t *, uint32_t, uint32_t, _Out_ uint32_t *, uintptr_t)',
  ),
  createKeys: bind<[Out<Credentials>]>('int gnutls_psk_allocate_server_credentials(_Out_ uintptr_t *)'),
  freeKeys: bind<[Credentials], void>('void gnutls_psk_free_server_credentials(uintptr_t)'),
  /** The callback is `int (session, const char *user, gnutls_datum_t *key)`. */
  lookUpKeysWith: bind<[Credentials, Address], void>(
    'void gnutls_psk_set_server_credentials_function(uintptr_t, uintptr_t)',
  ),
  /** From one gnutls_datum_t into another, whose data it allocates. */
  decodeHex: bind<[Address, Address]>('int gnutls_hex_decode2(uintptr_t, uintptr_t)'),

  createClientKey: bind<[Out<Address>]>('int gnutls_psk_allocate_client_credentials(_Out_ uintptr_t *)'),
  freeClientKey: bind<[Address], void>('void gnutls_psk_free_client_credentials(uintptr_t)'),
  setClientKey: bind<[Address, string, Address, number]>(
    'int gnutls_psk_set_client_credentials(uintptr_t, str, uintptr_t, int)',
  ),
  trustSystem: bind<[Address]>('int gnutls_certificate_set_x509_system_trust(uintptr_t)'),
  /** The host name must live as long as the session. */
  verifyServer: bind<[Address, Address, 0], void>(
    'void gnutls_session_set_verify_cert(uintptr_t, uintptr_t, uint32_t)',
  ),

  createSession: bind<[Out<Session>, number]>('int gnutls_init(_Out_ uintptr_t *, uint32_t)'),
  freeSession: bind<[Session], void>('void gnutls_deinit(uintptr_t)'),
  setPriorities: bind<[Session, string, 0]>('int gnutls_priority_set_direct(uintptr_t, str, uintptr_t)'),
  setCredentials: bind<[Session, number, Credentials]>('int gnutls_credentials_set(uintptr_t, int, uintptr_t)'),
  requestCertificate: bind<[Session, number], void>('void gnutls_certificate_server_set_request(uintptr_t, int)'),
  setDescriptors: bind<[Session, number, number], void>('void gnutls_transport_set_int2(uintptr_t, int, int)'),
  handshake: bind<[Session]>('int gnutls_handshake(uintptr_t)'),
  sendAlert: bind<[Session, number, number]>('int gnutls_alert_send(uintptr_t, int, int)'),
  sendAlertFor: bind<[Session, number]>('int gnutls_alert_send_appropriate(uintptr_t, int)'),
  wantsToWrite: bind<[Session]>('int gnutls_record_get_direction(uintptr_t)'),
  receive: bind<[Session, Address, number]>('ssize_t gnutls_record_recv(uintptr_t, uintptr_t, size_t)'),
  send: bind<[Session, Address, number]>('ssize_t gnutls_record_send(uintptr_t, uintptr_t, size_t)'),
  bufferedBytes: bind<[Session]>('size_t gnutls_record_check_pending(uintptr_t)'),
  bye: bind<[Session, number]>('int gnutls_bye(uintptr_t, int)'),

  authType: bind<[Session]>('int gnutls_auth_get_type(uintptr_t)'),
  keyUser: bind<[Session], string | null>('str gnutls_psk_server_get_username(uintptr_t)'),
  verifyPeer: bind<[Session, Address, number, Out<number>]>(
    'int gnutls_certificate_verify_peers(uintptr_t, uintptr_t, uint32_t, _Out_ uint32_t *)',
  ),
  peerChain: bind<[Session, Out<number>]>('uintptr_t gnutls_certificate_get_peers(uintptr_t, _Out_ uint32_t *)'),
  createCertificate: bind<[Out<Certificate>]>('int gnutls_x509_crt_init(_Out_ uintptr_t *)'),
  freeCertificate: bind<[Certificate], void>('void gnutls_x509_crt_deinit(uintptr_t)'),
  importCertificate: bind<[Certificate, Address, number]>('int gnutls_x509_crt_import(uintptr_t, uintptr_t, int)'),
  subject: bind<[Certificate, Buffer, Out<number>]>('int gnutls_x509_crt_get_dn(uintptr_t, void *, _Inout_ size_t *)'),
  subjectPart: bind<[Certificate, string, 0, 0, Buffer, Out<number>]>(
    'int gnutls_x509_crt_get_dn_by_oid(uintptr_t, str, uint32_t, uint32_t, void *, _Inout_ size_t *)',
  ),
}));
