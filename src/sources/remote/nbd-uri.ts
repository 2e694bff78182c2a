import { isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import { DEFAULT_PORT } from '../../../gateway/nbd/protocol.js';
import { BlockgateError, Errno } from '../../../native/errors.js';

export interface NbdTarget {
  address: { host: string; port: number } | { path: string };
  exportName: string;
  /** Present for nbds. The names are those of libnbd's URIs. */
  tls?: { certificates: string | undefined; keyFile: string | undefined; user: string; hostname: string } | undefined;
}

// Not the URL class: it refuses a user without a host, resolves ".." in a name, and reads "+" as a space.
const URI =
  /^nbd(?<secure>s)?(?<unix>\+unix)?:\/\/(?:(?<user>[^@/?]*)@)?(?<host>\[[^\]]*\]|[^:/?]*)(?::(?<port>\d+))?(?:\/(?<name>[^?]*))?(?:\?(?<query>.*))?$/;

export const isNbdUri = (text: string) => /^nbds?(\+\w+)?:/.test(text);

export function parseNbdUri(text: string): NbdTarget {
  const invalid = () =>
    new BlockgateError(
      Errno.EINVAL,
      `"${text}" is not an NBD URI`,
      'Write nbd://HOST[:PORT]/NAME or nbd+unix:///NAME?socket=PATH',
    );
  const decode = (part: string) => {
    try {
      return decodeURIComponent(part);
    } catch {
      throw invalid();
    }
  };
  const { secure, unix, user = '', host: rawHost, port, name = '', query = '' } = URI.exec(text)?.groups ?? {};
  const parameters = new Map(query.split('&').map((pair) => pair.split(/=(.*)/s, 2).map(decode) as [string, string]));
  const path = parameters.get('socket');
  if (unix && !path)
    throw new BlockgateError(Errno.EINVAL, `"${text}" is not an NBD URI: it names no socket`, 'Add ?socket=PATH');
  if (rawHost === undefined || Boolean(unix) !== Boolean(path) || Number(port) > 65535) throw invalid();
  const host = rawHost.replace(/^\[(.*)\]$/, '$1') || 'localhost';
  const tls = {
    certificates: parameters.get('tls-certificates'),
    keyFile: parameters.get('tls-psk-file'),
    user: decode(user),
    hostname: parameters.get('tls-hostname') ?? host,
  };
  return {
    address: path ? { path } : { host, port: Number(port ?? DEFAULT_PORT) },
    exportName: decode(name),
    tls: secure ? tls : undefined,
  };
}

/** Makes the relative paths in a URI start from `directory`. */
export function anchorNbdUri(uri: string, directory: string): string {
  const start = `${resolve(directory).split('/').map(encodeURIComponent).join('/')}/`;
  const anchor = (query: string) =>
    query.replace(/(?<=[?&](?:socket|tls-certificates|tls-psk-file)=)(?!\/|%2f|%00|&|$)/gi, () => start);
  return uri.replace(/\?.*/s, anchor);
}

/** What messages call the target's server. */
export function serverOf({ address }: NbdTarget): string {
  if ('path' in address) return address.path;
  return `${isIPv6(address.host) ? `[${address.host}]` : address.host}:${address.port}`;
}
