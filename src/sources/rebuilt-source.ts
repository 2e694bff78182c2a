/** The `rados:` and `objects:` sources. */
import { basename, dirname, resolve } from 'node:path';
import type { CephOptions } from '../../gateway/backends/rbd/ceph-client.js';
import type { RebuiltSpec } from '../../gateway/backends/rebuilt/open-rebuilt.js';
import { formatAddress, type ImageAddress, type Place } from '../../gateway/backends/rebuilt/stores/address.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { DerivedSource, DiskSource } from './source.js';
import { malformedSource, type SourceContext, type SourceKind } from './source-kind.js';

type Scheme = 'rados' | 'objects';

const advice = '; `blockgate recover scan` lists the prefixes';

export const RADOS: SourceKind = {
  prefix: 'rados',
  form: 'rados:POOL[/NAMESPACE]/PREFIX[@SNAP]',
  meaning: 'an image rebuilt from its objects',
  advice,
  operand: 'name',
  parse: (text, context) => parseRebuilt('rados', text, context),
};

export const OBJECTS: SourceKind = {
  prefix: 'objects',
  form: 'objects:DIR/PREFIX[@SNAP]',
  meaning: 'likewise, from object files',
  advice,
  operand: 'path',
  parse: (text, context) => parseRebuilt('objects', text, context),
};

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
  throw malformedSource(scheme === 'rados' ? RADOS : OBJECTS, text);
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

function parseRebuilt(scheme: Scheme, text: string, { ceph, hints = {} }: SourceContext): DerivedSource {
  const address = parseAddress(scheme, text, ceph);
  const { salvage, damageMapPath = `${basename(text)}.damage`, parents, ...geometry } = hints;
  const spec: RebuiltSpec = {
    kind: 'rebuilt',
    address,
    hints: { ...geometry, parents: parents?.map((parent) => parseParent(parent, address.place, ceph)) },
    damageMapPath: salvage ? resolve(damageMapPath) : undefined,
  };
  return {
    kind: 'derived',
    text: formatAddress(address),
    name: address.image,
    snapshot: address.snapshot,
    description: 'rebuilt from its objects',
    readOnly: true,
    spec,
  };
}

/** How to read a disk from its RADOS objects; undefined if it is not made of any. */
export function objectSpecOf(source: DiskSource): RebuiltSpec | undefined {
  if (source.kind === 'derived') return source.spec.kind === 'rebuilt' ? source.spec : undefined;
  if (source.pool.backend !== 'rbd') return undefined;
  const { ceph, pool, namespace } = source.pool;
  const place: Place = { kind: 'cluster', ceph, pool, namespace };
  return {
    kind: 'rebuilt',
    address: { place, image: source.volume, isName: true, snapshot: source.snapshot },
    hints: {},
  };
}
