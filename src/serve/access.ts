import { BlockList, isIP } from 'node:net';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { AccessRule, ExportConfig, GatewayConfig } from './gateway-config.js';

export interface Peer {
  /** Undefined on a Unix socket. */
  address: string | undefined;
  /** What it has proved by TLS, the most specific name first. */
  identities: string[];
}

const UNIX_NETWORK = 'unix';
const familyOf = (address: string) => (isIP(address) === 6 ? 'ipv6' : 'ipv4');

/** Parses an address or a CIDR range, or `unix`, into a test of a peer's address. */
export function parseNetwork(network: string): (address: string | undefined) => boolean {
  if (network === UNIX_NETWORK) return (address) => address === undefined;
  const [, base = '', prefix] = /^([^/]*)(?:\/(\d{1,3}))?$/.exec(network) ?? [];
  const maxBits = isIP(base) === 6 ? 128 : 32;
  if (isIP(base) === 0 || Number(prefix ?? 0) > maxBits) {
    throw new BlockgateError(
      Errno.EINVAL,
      `"${network}" is not a network`,
      'Write it like 192.0.2.0/24, 2001:db8::1 or unix',
    );
  }
  const list = new BlockList();
  list.addSubnet(base, Number(prefix ?? maxBits), familyOf(base));
  return (address) => address !== undefined && list.check(address, familyOf(address));
}

function matches({ networks, identities }: AccessRule, peer: Peer): boolean {
  const isInNetwork = networks?.some((network) => parseNetwork(network)(peer.address)) ?? true;
  return isInNetwork && (identities?.some((identity) => peer.identities.includes(identity)) ?? true);
}

export type Access = 'none' | 'read' | 'write';

export function accessOf({ allow, readOnly }: ExportConfig, peer: Peer): Access {
  const rule = allow === undefined ? { readOnly: false } : allow.find((each) => matches(each, peer));
  if (rule === undefined) return 'none';
  return readOnly || rule.readOnly ? 'read' : 'write';
}

export function isLoopback(address: string): boolean {
  return parseNetwork('127.0.0.0/8')(address) || parseNetwork('::1')(address);
}

/** Throws unless it is safe for `config` to listen on an IP address. */
export function checkExposure({ insecure, tls, exports }: GatewayConfig, address: string): void {
  if (insecure || isLoopback(address)) return;
  const admitsAnonymous = tls?.certificateDirectory !== undefined && !tls.verifiesClients;
  if (tls?.isRequired && !admitsAnonymous) return;
  const isOpen = (rule: AccessRule) => rule.networks === undefined && rule.identities === undefined;
  const exposed = exports.find(({ allow }) => allow === undefined || allow.some(isOpen));
  if (exposed === undefined) return;
  throw new BlockgateError(
    Errno.EACCES,
    `listening on ${address} would let anybody on the network use the export "${exposed.name}"`,
    'Authenticate clients (--tls-psk, or --tls-certificates with --tls-verify-peer), list who may connect (--allow), or pass --insecure',
  );
}
