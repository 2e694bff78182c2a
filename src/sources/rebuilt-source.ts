/** The `rados:` and `objects:` sources. */
import { basename, dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { isPrefix } from '../../gateway/backends/rbd/object-names.js';
import { parseProfile } from '../../gateway/backends/rebuilt/erasure/profile.js';
import type { RebuiltSpec } from '../../gateway/backends/rebuilt/open-rebuilt.js';
import {
  type FolderPlace,
  formatAddress,
  type ImageAddress,
  type Place,
  placeOfPool,
} from '../../gateway/backends/rebuilt/stores/address.js';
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
  meaning: 'likewise, from stopped OSDs or object files',
  advice,
  operand: 'path',
  parse: (text, context) => parseRebuilt('objects', text, context),
};

export function folderPlace(path: string, ecProfile: string | undefined): FolderPlace {
  const keeperPath = fileURLToPath(new URL('../osds/keeper.js', import.meta.url));
  return {
    kind: 'folder',
    path,
    keeperPath,
    erasureProfile: ecProfile === undefined ? undefined : parseProfile(ecProfile),
  };
}

export function refuseProfile(ecProfile: string | undefined): void {
  if (ecProfile !== undefined)
    throw new BlockgateError(
      Errno.EINVAL,
      'a cluster joins its own shards, so --ec-profile does not apply',
      'Leave it out',
    );
}

function placeOf(scheme: Scheme, path: string, { ceph, hints }: SourceContext): Place | undefined {
  if (scheme === 'objects') return folderPlace(resolve(dirname(path)), hints?.ecProfile);
  const [pool, ...rest] = path.split('/').slice(0, -1);
  const [namespace = ''] = rest;
  return pool && rest.length <= 1 && !rest.includes('') ? { kind: 'cluster', ceph, pool, namespace } : undefined;
}

function splitSnapshot(text: string): { image: string; snapshot: string | undefined } | undefined {
  const [, image, snapshot] = /^([^@\0]+)(?:@([^@\0]+))?$/.exec(text) ?? [];
  return image === undefined ? undefined : { image, snapshot };
}

/** In a folder, POOL_ID[.NAMESPACE]: may stand before a prefix. */
function withHome<Address extends ImageAddress>(address: Address): Address {
  const [, poolId, namespace = '', image = ''] = /^(\d{1,10})(?:\.(.+))?:([^:]+)$/s.exec(address.image) ?? [];
  if (address.place.kind !== 'folder' || !isPrefix(image)) return address;
  return { ...address, image, place: placeOfPool(address.place, Number(poolId), namespace), showsHome: true };
}

function parseAddress(
  scheme: Scheme,
  text: string,
  context: SourceContext,
): ImageAddress & { snapshot?: string | undefined } {
  const place = placeOf(scheme, text, context);
  const named = text.endsWith('/') || text.includes('\0') ? undefined : splitSnapshot(basename(text));
  if (place !== undefined && named !== undefined) return withHome({ place, ...named });
  throw malformedSource(scheme === 'rados' ? RADOS : OBJECTS, text);
}

function parseParent(text: string, place: Place, context: SourceContext): ImageAddress {
  const [, scheme, rest = ''] = /^(rbd|rados|objects):(.*)$/s.exec(text) ?? [];
  if (scheme === 'rados' || scheme === 'objects') return parseAddress(scheme, rest, context);
  if (scheme === 'rbd') return { ...parseAddress('rados', rest, context), isName: true };
  const named = /[/:]/.test(text) ? undefined : splitSnapshot(text);
  if (named !== undefined) return { place, ...named };
  const remedy = 'Give an rbd:, rados: or objects: source, or PREFIX@SNAP for an image in the same place';
  throw new BlockgateError(Errno.EINVAL, `"${text}" cannot be a parent`, remedy);
}

function parseRebuilt(scheme: Scheme, text: string, context: SourceContext): DerivedSource {
  const address = parseAddress(scheme, text, context);
  const { salvage, damageMapPath = `${basename(text)}.damage`, parents, ecProfile, ...geometry } = context.hints ?? {};
  if (scheme === 'rados') refuseProfile(ecProfile);
  const spec: RebuiltSpec = {
    kind: 'rebuilt',
    address,
    hints: { ...geometry, parents: parents?.map((parent) => parseParent(parent, address.place, context)) },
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
