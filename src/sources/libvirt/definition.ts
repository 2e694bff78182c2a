/** `libvirt:POOL.xml[#VOLUME]`: the pool that a libvirt definition names. */

import { isIPv6 } from 'node:net';
import { isAbsolute, resolve } from 'node:path';
import type { CephOptions } from '../../../gateway/backends/rbd/ceph-client.js';
import { exists } from '../../host/paths.js';
import type { PoolRef } from '../../pools/names.js';
import { findCephKey } from './secrets.js';
import { readXml, type XmlElement } from './xml.js';

interface LibvirtAccess {
  ceph: CephOptions;
  secretDirectory?: string | undefined;
}

function monitorAddress(host: XmlElement): string {
  const name = host.attribute('name')?.replace(/^\[(.*)\]$/, '$1') ?? '';
  const port = host.attribute('port');
  if (!isIPv6(name) && !/^\w[\w.-]*$/.test(name)) {
    throw host.refusal(`has a <host> named ${JSON.stringify(name)}`, "Write <host name='NAME' port='PORT'/>");
  }
  if (port !== undefined && !(/^\d+$/.test(port) && Number(port) <= 65535)) {
    throw host.refusal(`gives ${name} the port ${JSON.stringify(port)}`, 'Give a number up to 65535');
  }
  return (isIPv6(name) ? `[${name}]` : name) + (Number(port) > 0 ? `:${Number(port)}` : '');
}

async function keyOf(auth: XmlElement, context: LibvirtAccess): Promise<string> {
  const secret = auth.child('secret');
  const [uuid, usage] = [secret?.attribute('uuid'), secret?.attribute('usage')];
  if (uuid !== undefined && !/^(?:[-\s]*[\da-f]){32}$/i.test(uuid)) {
    // The value is not shown, since people paste the key itself there.
    throw auth.refusal('has a <secret> whose uuid is not a UUID', 'See `virsh secret-list`');
  }
  if (uuid !== undefined) return findCephKey({ uuid }, context.secretDirectory);
  if (usage !== undefined) return findCephKey({ usage }, context.secretDirectory);
  throw auth.refusal('names no secret in <auth>', "Add <secret uuid='UUID'/> or <secret usage='NAME'/>");
}

/** The command line's --id and --keyring win over the definition's <auth>. */
async function cephOptionsOf(source: XmlElement, context: LibvirtAccess): Promise<CephOptions> {
  const settings = { ...context.ceph.settings };
  const monitors = source.children('host').map(monitorAddress);
  if (monitors.length > 0) settings.mon_host = monitors.join(',');
  const auth = source.child('auth');
  if (auth === undefined) return { ...context.ceph, settings };
  const username = auth.attribute('username');
  if ((auth.attribute('type') ?? 'ceph') !== 'ceph' || username === undefined) {
    throw auth.refusal('has an <auth> that is not for a Ceph user', "Write <auth type='ceph' username='USER'>");
  }
  const { id = username, keyring } = context.ceph;
  if (id === username && keyring === undefined) settings.key = await keyOf(auth, context);
  return { ...context.ceph, id, settings };
}

export async function poolOf(definition: XmlElement, context: LibvirtAccess): Promise<PoolRef> {
  const type = definition.attribute('type');
  const source = definition.child('source');
  const sourceName = source?.child('name')?.text;
  const lacks = (what: string) => definition.refusal(`lacks ${what}`, 'Compare it with `virsh pool-dumpxml`');
  switch (type) {
    case undefined:
      throw lacks("the type in <pool type='...'>");
    case 'dir': {
      const path = definition.child('target')?.child('path')?.text;
      if (path === undefined || !isAbsolute(path)) throw lacks('an absolute <path> in <target>');
      return { backend: 'dir', path: resolve(path) };
    }
    case 'logical':
    case 'zfs': {
      const name = sourceName ?? definition.child('name')?.text;
      if (name === undefined) throw lacks('a <name> in <source>');
      return type === 'zfs' ? { backend: 'zfs', dataset: name } : { backend: 'lvm', group: name };
    }
    case 'rbd': {
      const [, pool, namespace = ''] = /^([^/]+)(?:\/([^/]+))?$/.exec(sourceName ?? '') ?? [];
      if (source === undefined || pool === undefined) throw lacks("the Ceph pool's <name> in <source>");
      return { backend: 'rbd', pool, namespace, ceph: await cephOptionsOf(source, context) };
    }
    default:
      throw definition.refusal(
        `is of type ${JSON.stringify(type)}, and Blockgate reads only rbd, logical, zfs and dir`,
        'Let libvirt start the pool, and serve its block devices or files by path: `virsh vol-list` shows them',
      );
  }
}

/** Both a path and a volume's name may hold "#", so the split is after the first part that exists. */
export async function splitAtVolume(text: string): Promise<[path: string, memberName?: string]> {
  const splits = [...text.matchAll(/#/g)].map(({ index }): [string, string] => [
    text.slice(0, index),
    text.slice(index + 1),
  ]);
  if (splits[0] === undefined || (await exists(text))) return [text];
  for (const split of splits) if (await exists(split[0])) return split;
  return splits[0];
}

export const readDefinition = (path: string) => readXml(path, 'libvirt definition', 'pool', 'volume');
