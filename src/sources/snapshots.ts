/** From a source to its snapshots and back, through any prefix that has none of its own. */
import type { LayerSpec } from '../../gateway/backends/layer.js';
import { plainTextOf } from './luks/luks-source.js';
import type { DiskSource } from './source.js';

/** The source whose snapshots are those of `source`: a volume, an image, or one that has none. */
export function snapshotHolderOf(source: DiskSource): DiskSource {
  return source.kind === 'derived' && source.keyFiles ? snapshotHolderOf(source.inner as DiskSource) : source;
}

/** The same disk at another snapshot, or at none. */
export function atSnapshot(source: DiskSource, snapshot: string | undefined): DiskSource {
  if (source.kind === 'volume') return { ...source, snapshot };
  if (source.keyFiles) return plainTextOf(atSnapshot(source.inner as DiskSource, snapshot), source.keyFiles);
  if (!source.isImage || snapshot === source.snapshot) return { ...source, snapshot };
  const spec = source.spec as LayerSpec;
  const whole = source.text.replace(/#[^#]*$/, '');
  const text = snapshot === undefined && !whole.includes('#') ? whole : `${whole}#${snapshot ?? ''}`;
  return { ...source, snapshot, text, spec: { ...spec, settings: { ...(spec.settings as object), snapshot } } };
}

export const headOf = (source: DiskSource) => atSnapshot(source, undefined);
