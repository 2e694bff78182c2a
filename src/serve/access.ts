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

/** An IPv4 address as such, where a socket that listens on IPv6 reports it in mapped form. */
export function unmapAddress(address: string | undefined): string | undefined {
  return address?.replace(/^::ffff:(?=\d+\.)/, '');
}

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
  // Left to itself, the list would find every IPv4 address inside ::/0.
  return (address) => address !== undefined && isIP(address) === isIP(base) && list.check(address, familyOf(base));
}

export function isInNetworks(networks: string[], address: string | undefined): boolean {
  return networks.some((network) => parseNetwork(network)(address));
}

function matches({ networks, identities }: AccessRule, peer: Peer): boolean {
  const isInNetwork = networks === undefined || isInNetworks(networks, peer.address);
  return isInNetwork && (identities?.some((identity) => peer.identities.includes(identity)) ?? true);
}

export type Access = 'none' | 'read' | 'write';

export function accessOf({ allow, readOnly }: ExportConfig, peer: Peer): Access {
  const rule = allow === undefined ? { readOnly: false } : allow.find((each) => matches(each, peer));
  if (rule === undefined) return 'none';
  return readOnly || rule.readOnly ? 'read' : 'write';
}

/** Which of the export's rules decides for `peer`, from 1. */
export function ruleNumberFor({ allow = [] }: ExportConfig, peer: Peer): number | undefined {
  return allow.findIndex((rule) => matches(rule, peer)) + 1 || undefined;
}

export function isLoopback(address: string): boolean {
  return isInNetworks(['127.0.0.0/8', '::1'], unmapAddress(address));
}

/** An export that anybody could use through a listener on `address`, although nobody said that this is wanted. */
export function findExposed({ insecure, tls, exports }: GatewayConfig, address: string): ExportConfig | undefined {
  if (insecure || isLoopback(address)) return undefined;
  const admitsAnonymous = tls?.certificateDirectory !== undefined && !tls.verifiesClients;
  if (tls?.isRequired && !admitsAnonymous) return undefined;
  const isOpen = (rule: AccessRule) => rule.networks === undefined && rule.identities === undefined;
  return exports.find(({ allow }) => allow === undefined || allow.some(isOpen));
}

/** Throws unless it is safe for `config` to listen on an IP address. */
export function checkExposure(config: GatewayConfig, address: string): void {
  const exposed = findExposed(config, address);
  if (exposed === undefined) return;
  throw new BlockgateError(
    Errno.EACCES,
    `listening on ${address} would let anybody on the network use the export "${exposed.name}"`,
    'Require clients to authenticate (--tls-psk, or --tls-certificates with --tls-verify-peer), list who may connect (--allow), or pass --insecure',
  );
}

/** Throws for a rule that is malformed, or that no client could ever match. */
export function checkRules({ tls, exports }: GatewayConfig): void {
  for (const { name, allow = [] } of exports) {
    for (const { networks = [], identities } of allow) {
      for (const network of networks) parseNetwork(network);
      if (identities === undefined || tls?.keys !== undefined || tls?.verifiesClients) continue;
      throw new BlockgateError(
        Errno.EINVAL,
        `the export "${name}" admits clients by identity, but no client can prove one`,
        'Add --tls-psk, or --tls-certificates with --tls-verify-peer',
      );
    }
  }
}
