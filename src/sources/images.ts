/** What can be asked of any source that is the disk inside a container. */
import type { ImageFacts, ImageSnapshot } from '../../gateway/backends/images/disk-map.js';
import type { ImageDevice } from '../../gateway/backends/images/image-device.js';
import type { LayerSpec } from '../../gateway/backends/layer.js';
import type { BlockDevice } from '../../gateway/device.js';
import { WatchedDevice } from '../copy/watched-device.js';
import { withDevice } from './prepare-disk.js';
import type { DerivedSource } from './source.js';

/** `device` is that of a source that `isImage`. */
export function imageFactsOf(device: BlockDevice): ImageFacts {
  return ((device instanceof WatchedDevice ? device.inner : device) as ImageDevice).image.facts;
}

function atSnapshot(source: DerivedSource, snapshot: string): DerivedSource {
  const spec = source.spec as LayerSpec;
  const whole = source.text.replace(/#[^#]*$/, '');
  const settings = { ...(spec.settings as object), snapshot };
  return { ...source, snapshot, text: `${whole}#${snapshot}`, spec: { ...spec, settings } };
}

export async function imageSnapshots(source: DerivedSource): Promise<(ImageSnapshot & { source: DerivedSource })[]> {
  const snapshots = await withDevice(source, { readOnly: true }, (device) => imageFactsOf(device).snapshots());
  return snapshots.map((snapshot) => ({ ...snapshot, source: atSnapshot(source, snapshot.key) }));
}
