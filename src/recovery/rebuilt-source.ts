/** The `rados:` and `objects:` sources. */
import { basename, dirname, resolve } from 'node:path';
import type { DeviceSpec } from '../../gateway/devices/open-device.js';
import type { CephOptions } from '../../gateway/devices/rbd/ceph-client.js';
import type { Place } from '../../gateway/devices/rebuilt/address.js';
import { formatAddress, type ImageAddress } from '../../gateway/devices/rebuilt/address.js';
import type { GeometryHints } from '../../gateway/devices/rebuilt/image-layer.js';
import type { RebuiltSpec } from '../../gateway/devices/rebuilt/open-rebuilt.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { DiskSource, SourceContext } from '../source.js';

/** What the user knows of an image whose header is lost, and what to do about damage. */
export interface RebuildHints extends GeometryHints {
  /** The parent, then its parent: each a source, or PREFIX@SNAP in the same place. */
  parents?: string[] | undefined;
  overlapBytes?: number | undefined;
  salvage?: boolean | undefined;
  /** Default: PREFIX.damage in the working directory. */
  damageMapPath?: string | undefined;
}

/** An image that is rebuilt from its objects. */
export interface RebuiltSource {
  kind: 'rebuilt';
  text: string;
  prefix: string;
  snapshot?: string | undefined;
  spec: RebuiltSpec;
}

type Scheme = 'rados' | 'objects';

const FORMS = { rados: 'rados:POOL[/NAMESPACE]/PREFIX[@SNAP]', objects: 'objects:DIR/PREFIX[@SNAP]' };

function placeOf(scheme: Scheme, path: string, ceph: CephOptions): Place | undefined {
  if (scheme === 'objects') return { kind: 'folder', path: resolve(dirname(path)) };
  const [pool, ...rest] = path.split('/').slice(0, -1);
  const [namespace = ''] = rest;
  return pool && rest.length <= 1 && !rest.includes('') ? { kind: 'cluster', ceph, pool, namespace } : undefined;
}

function splitSnapshot(text: string): { image: string; snapshot: string | undefined } | undefined {
  const [, image, snapshot] = /^([^@\0]+)(?:@([^@\0]+))?$/.exec(text) ?? [];
  return image === undefined ? undefined : { image, snapshot };
}

function parseAddress(
  scheme: Scheme,
  text: string,
  ceph: CephOptions,
): ImageAddress & { snapshot?: string | undefined } {
  const place = placeOf(scheme, text, ceph);
  const named = text.endsWith('/') || text.includes('\0') ? undefined : splitSnapshot(basename(text));
  if (place !== undefined && named !== undefined) return { place, ...named };
  const remedy = `Write ${FORMS[scheme]}; \`blockgate recover scan\` lists the prefixes`;
  throw new BlockgateError(Errno.EINVAL, `"${scheme}:${text}" is not a source`, remedy);
}

function parseParent(text: string, place: Place, ceph: CephOptions): ImageAddress {
  const [, scheme, rest = ''] = /^(rbd|rados|objects):(.*)$/s.exec(text) ?? [];
  if (scheme === 'rados' || scheme === 'objects') return parseAddress(scheme, rest, ceph);
  if (scheme === 'rbd') return { ...parseAddress('rados', rest, ceph), isName: true };
  const named = /[/:]/.test(text) ? undefined : splitSnapshot(text);
  if (named !== undefined) return { place, ...named };
  const remedy = 'Give an rbd:, rados: or objects: source, or PREFIX@SNAP for an image in the same place';
  throw new BlockgateError(Errno.EINVAL, `"${text}" cannot be a parent`, remedy);
}

export function parseRebuiltSource(scheme: Scheme, text: string, { ceph, hints = {} }: SourceContext): RebuiltSource {
  const address = parseAddress(scheme, text, ceph);
  const { salvage, damageMapPath = `${basename(text)}.damage`, parents, ...geometry } = hints;
  const spec: RebuiltSpec = {
    kind: 'rebuilt',
    address,
    hints: { ...geometry, parents: parents?.map((parent) => parseParent(parent, address.place, ceph)) },
    damageMapPath: salvage ? resolve(damageMapPath) : undefined,
  };
  return { kind: 'rebuilt', text: formatAddress(address), prefix: address.image, snapshot: address.snapshot, spec };
}

export async function rebuiltDeviceSpec(source: RebuiltSource): Promise<DeviceSpec> {
  return source.spec;
}

/** How to read a disk from its RADOS objects; undefined if it is not made of any. */
export function objectSpecOf(source: DiskSource): RebuiltSpec | undefined {
  if (source.kind === 'rebuilt') return source.spec;
  if (source.pool.backend !== 'rbd') return undefined;
  const { ceph, pool, namespace } = source.pool;
  const place: Place = { kind: 'cluster', ceph, pool, namespace };
  return {
    kind: 'rebuilt',
    address: { place, image: source.volume, isName: true, snapshot: source.snapshot },
    hints: {},
  };
}
