/** What can be asked of any source that is the disk inside a container. */
import type { ImageSnapshot } from '../../gateway/backends/images/disk-map.js';
import { imageFactsIn } from '../../gateway/hosting/layers.js';
import { withDevice } from './prepare-disk.js';
import type { DiskSource } from './source.js';

export function imageSnapshots(source: DiskSource): Promise<ImageSnapshot[]> {
  return withDevice(source, { readOnly: true }, async (device) => imageFactsIn(device)?.snapshots() ?? []);
}
