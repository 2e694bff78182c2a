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
