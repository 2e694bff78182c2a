/** The text that names a volume or a pool, and what it means. */

import { basename, dirname, join, resolve } from 'node:path';
import { withDeadline } from '../gateway/deadline.js';
import type { CephOptions } from '../gateway/devices/rbd/ceph-client.js';
import { BlockgateError, Errno } from '../native/errors.js';
import { accessErrno } from './paths.js';
import { warnOfContainer } from './raw-warnings.js';
import { parseRebuiltSource, type RebuildHints, type RebuiltSource } from './recovery/rebuilt-source.js';

export type PoolRef =
  | { backend: 'rbd'; pool: string; namespace: string; ceph: CephOptions }
  | { backend: 'zfs'; dataset: string }
  | { backend: 'lvm'; group: string }
  | { backend: 'dir'; path: string };

export interface PoolSource {
  kind: 'pool';
  pool: PoolRef;
}

export interface VolumeSource {
  kind: 'volume';
  pool: PoolRef;
  volume: string;
  snapshot?: string | undefined;
}

/** Anything that can be opened as one device. */
export type DiskSource = VolumeSource | RebuiltSource;
export type Source = PoolSource | DiskSource;

/** What the command line or the configuration says besides the source's own text. */
export interface SourceContext {
  ceph: CephOptions;
  hints?: RebuildHints | undefined;
  /** Where to look for libvirt's secrets. */
  secretDirectory?: string | undefined;
}

/** A disk that stalls is reported by whatever opens the source. */
const HINT_PATIENCE_MS = 2000;
const WITH_SCHEME = /^(rbd|zfs|lvm|file|rados|objects|libvirt):(.*)$/s;

const FORMS = {
  rbd: 'rbd:POOL[/NAMESPACE]/IMAGE[@SNAP]',
  zfs: 'zfs:POOL/PATH[@SNAP]',
  lvm: 'lvm:VG/LV[@SNAP]',
};

function parsePooled(backend: keyof typeof FORMS, text: string, ceph: CephOptions): Source {
  const [path = '', snapshot, ...surplus] = text.split('@');
  const parts = path.split('/');
  const volume = parts.pop();
  const [first, second = ''] = parts;
  const maxParts = { rbd: 2, lvm: 1, zfs: Infinity }[backend];
  const hasBadSnapshot = snapshot === '' || surplus.length > 0 || (snapshot !== undefined && !volume);
  if (first === undefined || parts.includes('') || parts.length > maxParts || hasBadSnapshot || text.includes('\0')) {
    const remedy = `Write ${FORMS[backend]}, or end the pool with a slash for all its volumes`;
    throw new BlockgateError(Errno.EINVAL, `"${backend}:${text}" is not a source`, remedy);
  }
  const pool: PoolRef =
    backend === 'rbd'
      ? { backend, pool: first, namespace: second, ceph }
      : backend === 'lvm'
        ? { backend, group: first }
        : { backend, dataset: parts.join('/') };
  return volume ? { kind: 'volume', pool, volume, snapshot } : { kind: 'pool', pool };
}

function parsePath(text: string): Source {
  if (text === '' || text.includes('\0'))
    throw new BlockgateError(Errno.EINVAL, 'a source needs a path', 'Write file:PATH');
  const path = resolve(text);
  if (text.endsWith('/')) return { kind: 'pool', pool: { backend: 'dir', path } };
  return { kind: 'volume', pool: { backend: 'dir', path: dirname(path) }, volume: basename(path) };
}

/** Throws for a text such as `rbd/vm1` that cannot be a path, since `directory` holds no such folder. */
export async function checkNotMissingPrefix(text: string, directory: string): Promise<void> {
  const [, top] = /^([^./][^/]*)\//.exec(text) ?? [];
  if (top === undefined || WITH_SCHEME.test(text)) return;
  const folder = resolve(directory, top);
  const errno = await withDeadline(accessErrno(folder), HINT_PATIENCE_MS, () => new Error('no answer')).catch(() => 0);
  if (errno !== Errno.ENOENT) return;
  const name = text.replace(/^\w+:/, '');
  throw new BlockgateError(
    Errno.ENOENT,
    `"${text}" has no prefix that names a backend, so it is a path, and the folder ${folder} does not exist`,
    `For Ceph, LVM or ZFS write rbd:${name}, lvm:${name} or zfs:${name}`,
  );
}

/** What a name such as `volume@snapshot` means in a pool. Files have no snapshots, so there "@" is a letter. */
export function memberNamed(pool: PoolRef, name: string): VolumeSource {
  const at = name.indexOf('@');
  if (pool.backend === 'dir') return { kind: 'volume', pool, volume: name };
  return {
    kind: 'volume',
    pool,
    volume: at < 0 ? name : name.slice(0, at),
    snapshot: at < 0 ? undefined : name.slice(at + 1),
  };
}

export async function resolveSource(text: string, context: SourceContext): Promise<Source> {
  const [, scheme, rest = ''] = WITH_SCHEME.exec(text) ?? [];
  if (scheme === 'rbd' || scheme === 'zfs' || scheme === 'lvm') return parsePooled(scheme, rest, context.ceph);
  if (scheme === 'rados' || scheme === 'objects') return parseRebuiltSource(scheme, rest, context);
  if (scheme === 'libvirt') return (await import('./libvirt/libvirt-source.js')).resolveLibvirtSource(rest, context);
  const source = parsePath(scheme === undefined ? text : rest);
  await checkNotMissingPrefix(text, '.');
  return source;
}

/** Like `resolveSource`, where a pool makes no sense. */
export async function resolveDisk(text: string, context: SourceContext): Promise<DiskSource> {
  const source = await resolveSource(text, context);
  if (source.kind !== 'pool') {
    await warnOfContainer(source);
    return source;
  }
  const remedy = `Name one of its volumes; \`blockgate vol list ${text}\` shows them`;
  throw new BlockgateError(Errno.EINVAL, `${text} is a pool`, remedy);
}

/** Like `resolveSource`, where only a volume or snapshot in a pool makes sense. */
export async function resolveVolume(text: string, context: SourceContext): Promise<VolumeSource> {
  const source = await resolveDisk(text, context);
  if (source.kind === 'volume') return source;
  const remedy = 'Copy it into a pool with `blockgate vol clone`';
  throw new BlockgateError(Errno.EROFS, `${text} is rebuilt from its objects, and can only be read`, remedy);
}

/** Like `resolveSource`, where only a pool makes sense, so that its closing slash may be left out. */
export async function resolvePool(text: string, context: SourceContext): Promise<PoolRef> {
  const mayLackSlash = !/^(libvirt|rados|objects):|\/$|^$/.test(text);
  const source = await resolveSource(mayLackSlash ? `${text}/` : text, context);
  if (source.kind === 'pool') return source.pool;
  const remedy = 'Write rbd:POOL/, lvm:VG/, zfs:POOL/, libvirt:POOL.xml or the path of a folder';
  throw new BlockgateError(Errno.EINVAL, `${text} is not a pool`, remedy);
}

function formatPool(pool: PoolRef): string {
  switch (pool.backend) {
    case 'rbd':
      return `rbd:${pool.pool}/${pool.namespace && `${pool.namespace}/`}`;
    case 'zfs':
      return `zfs:${pool.dataset}/`;
    case 'lvm':
      return `lvm:${pool.group}/`;
    case 'dir':
      return `file:${join(pool.path, '/')}`;
  }
}

/** The name that a disk goes by unless the user gives it one. */
export function diskName(source: DiskSource): string {
  const name = source.kind === 'volume' ? source.volume : source.prefix;
  return source.snapshot === undefined ? name : `${name}@${source.snapshot}`;
}

/** The source as a user would type it. It holds no secret. */
export function formatSource(source: Source): string {
  if (source.kind === 'pool') return formatPool(source.pool);
  return source.kind === 'volume' ? formatPool(source.pool) + diskName(source) : source.text;
}

/** Splits `[NAME=]SOURCE`. An equals sign after a slash or a colon belongs to the source. */
export function splitNamedSource(text: string): { name: string | undefined; source: string } {
  const [, name, source = text] = /^([^=/:]*)=(.*)$/s.exec(text) ?? [];
  return { name, source };
}
