import type { ImageFacts } from '../backends/images/disk-map.js';
import type { ImageDevice } from '../backends/images/image-device.js';
import type { BlockDevice } from '../device.js';

/** A device and those that it wraps, down to the backend. */
export function layersOf(device: BlockDevice): BlockDevice[] {
  const { inner } = device as { inner?: BlockDevice };
  return inner === undefined ? [device] : [device, ...layersOf(inner)];
}

export function findLayer<Layer extends BlockDevice>(
  device: BlockDevice,
  kind: abstract new (...args: never[]) => Layer,
): Layer | undefined {
  return layersOf(device).find((layer): layer is Layer => layer instanceof kind);
}

/** Of the outermost container. It needs no class, so that every other start is spared loading one. */
export function imageFactsIn(device: BlockDevice): ImageFacts | undefined {
  return (layersOf(device).at(-1) as Partial<ImageDevice>).image?.facts;
}
