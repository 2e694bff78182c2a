/** The sources that are written POOL/VOLUME[@SNAP]. */
import type { PoolRef } from '../pools/names.js';
import { malformedSource, type SourceContext, type SourceKind } from './source-kind.js';

interface PooledKind extends Pick<SourceKind, 'prefix' | 'form' | 'meaning' | 'poolForm'> {
  /** How many names a pool's own path can have. */
  maxDepth: number;
  poolAt(path: [string, ...string[]], context: SourceContext): PoolRef;
}

function pooled({ maxDepth, poolAt, ...wording }: PooledKind): SourceKind {
  return {
    ...wording,
    advice: ', or end the pool with a slash for all its volumes',
    operand: 'name',
    parse(text, parsing) {
      const [path = '', snapshot, ...surplus] = text.split('@');
      const parts = path.split('/');
      const volume = parts.pop();
      const [first, ...below] = parts;
      const hasBadSnapshot = snapshot === '' || surplus.length > 0 || (snapshot !== undefined && !volume);
      if (first === undefined || parts.includes('') || parts.length > maxDepth || hasBadSnapshot || text.includes('\0'))
        throw malformedSource(this, text);
      const pool = poolAt([first, ...below], parsing);
      return volume ? { kind: 'volume', pool, volume, snapshot } : { kind: 'pool', pool };
    },
  };
}

export const RBD = pooled({
  prefix: 'rbd',
  form: 'rbd:POOL[/NAMESPACE]/IMAGE[@SNAP]',
  meaning: 'an RBD image',
  poolForm: 'rbd:POOL/',
  maxDepth: 2,
  poolAt: ([pool, namespace = ''], { ceph }) => ({ backend: 'rbd', pool, namespace, ceph }),
});

export const LVM = pooled({
  prefix: 'lvm',
  form: 'lvm:VG/LV[@SNAP]',
  meaning: 'a logical volume',
  poolForm: 'lvm:VG/',
  maxDepth: 1,
  poolAt: ([group]) => ({ backend: 'lvm', group }),
});

export const ZFS = pooled({
  prefix: 'zfs',
  form: 'zfs:POOL/PATH[@SNAP]',
  meaning: 'a zvol',
  poolForm: 'zfs:POOL/',
  maxDepth: Infinity,
  poolAt: (path) => ({ backend: 'zfs', dataset: path.join('/') }),
});
