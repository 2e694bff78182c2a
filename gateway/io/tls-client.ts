import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Block } from '../../native/arena.js';
import type { Address, Out } from '../../native/ffi.js';
import {
  gnutls,
  TLS_CLIENT_FLAGS,
  TLS_DATUM_BYTES,
  TLS_FORMAT_PEM,
  TLS_KEY_HEX,
  TlsAuth,
} from '../../native/gnutls.js';
import { setUint64LE } from '../../native/memory.js';
import type { Cleanup } from '../cleanup.js';
import type { Channel } from './channel.js';
import { shakeHands, tlsPriorities, tlsResult } from './tls-handshake.js';

export interface TlsClientSettings {
  /** The key is hexadecimal. With one, certificates are not used. */
  preshared: { user: string; key: string } | undefined;
  /** Holds ca-cert.pem, and perhaps client-cert.pem and client-key.pem. Without it, the system's authorities count. */
  certificates: string | undefined;
  /** What the server's certificate must name. */
  hostname: string;
}

/** A `gnutls_datum_t`, and right behind it the terminated text that it points to. */
function datumOf(text: string, cleanup: Cleanup): Address {
  const block = Block.take(TLS_DATUM_BYTES + Buffer.byteLength(text) + 1);
  cleanup.add(() => block.release());
  setUint64LE(block.view, 0, block.address + TLS_DATUM_BYTES);
  setUint64LE(block.view, 8, block.bytes.write(`${text}\0`, TLS_DATUM_BYTES) - 1);
  return block.address;
}

function loadKey(user: string, key: string, cleanup: Cleanup): Address {
  const out: Out<Address> = [0];
  tlsResult(gnutls().createClientKey(out), 'set up TLS');
  cleanup.add(() => gnutls().freeClientKey(out[0]));
  tlsResult(gnutls().setClientKey(out[0], user, datumOf(key, cleanup), TLS_KEY_HEX), `use the key of ${user}`);
  return out[0];
}

function loadCertificates(directory: string | undefined, cleanup: Cleanup): Address {
  const tls = gnutls();
  const out: Out<Address> = [0];
  tlsResult(tls.createCertificates(out), 'set up TLS');
  const [credentials] = out;
  cleanup.add(() => tls.freeCertificates(credentials));
  if (directory === undefined) {
    tlsResult(gnutls().trustSystem(credentials), "load the system's certificate authorities");
    return credentials;
  }
  const [authority, certificate] = [join(directory, 'ca-cert.pem'), join(directory, 'client-cert.pem')];
  tlsResult(tls.loadAuthorities(credentials, authority, TLS_FORMAT_PEM), `load ${authority}`);
  if (existsSync(certificate)) {
    const key = join(directory, 'client-key.pem');
    tlsResult(tls.loadKeyPair(credentials, certificate, key, TLS_FORMAT_PEM), `load ${certificate} and ${key}`);
  }
  return credentials;
}

/** Shakes hands as a client, and resolves to the session, which `cleanup` frees. */
export async function startClientTls(
  channel: Channel,
  settings: TlsClientSettings,
  cleanup: Cleanup,
): Promise<Address> {
  const tls = gnutls();
  const { preshared } = settings;
  const credentials = preshared
    ? loadKey(preshared.user, preshared.key, cleanup)
    : loadCertificates(settings.certificates, cleanup);
  const hostname = datumOf(settings.hostname, cleanup) + TLS_DATUM_BYTES;
  const out: Out<Address> = [0];
  tlsResult(tls.createSession(out, TLS_CLIENT_FLAGS), 'start a TLS session');
  const [session] = out;
  cleanup.add(() => tls.freeSession(session));
  tls.setPriorities(session, tlsPriorities(preshared !== undefined), 0);
  tls.setCredentials(session, preshared ? TlsAuth.PSK : TlsAuth.CERTIFICATE, credentials);
  if (!preshared) gnutls().verifyServer(session, hostname, 0);
  tls.setDescriptors(session, channel.transport.fd, channel.transport.fd);
  await shakeHands(session, (events) => channel.waitFor(events));
  return session;
}
