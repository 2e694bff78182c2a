/** What a TLS client needs of GnuTLS beyond what a server does. */
import { type Address, lazyLibrary, type Out } from './ffi.js';

/** CLIENT, NONBLOCK and NO_SIGNAL. */
export const TLS_CLIENT_FLAGS = 2 | (1 << 3) | (1 << 6);
export const TLS_KEY_HEX = 1;

export const gnutlsClient = lazyLibrary('libgnutls.so.30', 'Install GnuTLS', (bind) => ({
  createKey: bind<[Out<Address>]>('int gnutls_psk_allocate_client_credentials(_Out_ uintptr_t *)'),
  freeKey: bind<[Address], void>('void gnutls_psk_free_client_credentials(uintptr_t)'),
  setKey: bind<[Address, string, Address, number]>(
    'int gnutls_psk_set_client_credentials(uintptr_t, str, uintptr_t, int)',
  ),
  trustSystem: bind<[Address]>('int gnutls_certificate_set_x509_system_trust(uintptr_t)'),
  /** The host name must live as long as the session. */
  verifyServer: bind<[Address, Address, 0], void>(
    'void gnutls_session_set_verify_cert(uintptr_t, uintptr_t, uint32_t)',
  ),
}));
