/** Pools and their members as plain data, and as users write them. */
import { join } from 'node:path';
import type { CephOptions } from '../../gateway/backends/rbd/ceph-client.js';

export type PoolRef =
  | { backend: 'rbd'; pool: string; namespace: string; ceph: CephOptions }
  | { backend: 'zfs'; dataset: string }
  | { backend: 'lvm'; group: string }
  | { backend: 'dir'; path: string };

interface MemberNames {
  volume: string;
  snapshot?: string | undefined;
}

export interface VolumeSource extends MemberNames {
  kind: 'volume';
  pool: PoolRef;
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

export function nameOfMember({ volume, snapshot }: MemberNames): string {
  return snapshot === undefined ? volume : `${volume}@${snapshot}`;
}

export function poolLabel(pool: PoolRef): string {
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

export function memberLabel(pool: PoolRef, member: MemberNames): string {
  return poolLabel(pool) + nameOfMember(member);
}
