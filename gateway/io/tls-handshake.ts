/** What the two sides of a TLS handshake share. */
import { BlockgateError, Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { gnutls, TlsResult } from '../../native/gnutls.js';
import { Ready } from './reactor.js';

export function tlsPriorities(usesKeys: boolean): string {
  return `NORMAL:-VERS-TLS1.0:-VERS-TLS1.1${usesKeys ? ':+ECDHE-PSK:+DHE-PSK:+PSK' : ''}`;
}

/** Returns the result of a GnuTLS call, or throws its error. `action` completes the sentence "cannot ...". */
export function tlsResult(result: number, action: string, remedy?: string): number {
  if (result >= 0) return result;
  throw new BlockgateError(
    Errno.EPROTO,
    `cannot ${action}: ${gnutls()
      .describe(result)
      .replace(/\.\s*$/, '')}`,
    remedy,
  );
}

/** `explain` may know better than GnuTLS what a failure means. */
export async function shakeHands(
  session: Address,
  waitFor: (events: number) => Promise<void>,
  explain?: (result: number) => Error | undefined,
): Promise<void> {
  const tls = gnutls();
  for (let result = tls.handshake(session); result < 0; result = tls.handshake(session)) {
    if (result !== TlsResult.AGAIN && tls.isFatal(result)) {
      tls.sendAlertFor(session, result);
      const explained = explain?.(result);
      if (explained !== undefined) throw explained;
      tlsResult(result, 'complete the TLS handshake');
    }
    await waitFor(tls.wantsToWrite(session) ? Ready.WRITE : Ready.READ);
  }
}
