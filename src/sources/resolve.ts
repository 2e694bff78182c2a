/** From the text that names a volume or a pool to what it means. */

import { resolve } from 'node:path';
import { withDeadline } from '../../gateway/deadline.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { accessErrno } from '../host/paths.js';
import type { PoolRef, VolumeSource } from '../pools/names.js';
import { warnOfContainer } from './raw-warnings.js';
import type { DiskSource, Source } from './source.js';
import { FROZEN_REMEDY, isFrozen } from './source.js';
import type { SourceContext } from './source-kind.js';
import { poolForms, splitPrefix } from './source-kinds.js';

/** A disk that stalls is reported by whatever opens the source. */
const HINT_PATIENCE_MS = 2000;

/** Throws for a text such as `rbd/vm1` that cannot be a path, since `directory` holds no such folder. */
export async function checkNotMissingPrefix(text: string, directory: string): Promise<void> {
  const [, top] = /^([^./][^/]*)\//.exec(text) ?? [];
  if (top === undefined || splitPrefix(text).hasPrefix) return;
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

export async function resolveSource(text: string, context: SourceContext): Promise<Source> {
  const { kind, rest } = splitPrefix(text);
  const source = await kind.parse(rest, {
    ...context,
    resolveInner: async (inner) => requireDisk(await resolveSource(inner, context), inner),
  });
  await checkNotMissingPrefix(text, '.');
  return source;
}

function requireDisk(source: Source, text: string): DiskSource {
  if (source.kind !== 'pool') return source;
  const remedy = `Name one of its volumes; \`blockgate vol list ${text}\` shows them`;
  throw new BlockgateError(Errno.EINVAL, `${text} is a pool`, remedy);
}

/** Like `resolveSource`, where a pool makes no sense. */
export async function resolveDisk(text: string, context: SourceContext): Promise<DiskSource> {
  const source = requireDisk(await resolveSource(text, context), text);
  await warnOfContainer(source);
  return source;
}

export function requireVolume(source: DiskSource, text: string): VolumeSource {
  if (source.kind === 'volume') return source;
  const [limit, remedy] = isFrozen(source)
    ? ['can only be read', FROZEN_REMEDY]
    : ['is in no pool', 'Blockgate cannot make, resize or snapshot such a disk; `blockgate vol upload` fills one'];
  throw new BlockgateError(Errno.EROFS, `${text} is ${source.description}, and ${limit}`, remedy);
}

/** Like `resolveSource`, where only a volume or snapshot in a pool makes sense. */
export async function resolveVolume(text: string, context: SourceContext): Promise<VolumeSource> {
  return requireVolume(await resolveDisk(text, context), text);
}

/** Like `resolveSource`, where only a pool makes sense, so that its closing slash may be left out. */
export async function resolvePool(text: string, context: SourceContext): Promise<PoolRef> {
  const lacksSlash = splitPrefix(text).kind.poolForm !== undefined && text !== '' && !text.endsWith('/');
  const source = await resolveSource(lacksSlash ? `${text}/` : text, context);
  if (source.kind === 'pool') return source.pool;
  throw new BlockgateError(Errno.EINVAL, `${text} is not a pool`, `Write ${poolForms()} or libvirt:POOL.xml`);
}
