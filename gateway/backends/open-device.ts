import type { BlockDevice } from '../device.js';
import type { OpenContext } from '../devices/open-context.js';
import { type LayerSpec, type LayerTerms, openLayer } from './layer.js';
import { type LocalSpec, openLocal } from './local/open-local.js';
import { openRbd, type RbdSpec } from './rbd/open-rbd.js';
import type { ObjectSpec } from './rebuilt/object-device.js';
import type { RebuiltSpec } from './rebuilt/open-rebuilt.js';

/** A layer, over the sources behind its prefix. */
export type StackSpec = LayerSpec & LayerTerms & { inner?: DeviceSpec | undefined; others?: DeviceSpec[] | undefined };

/** All that it takes to open a device, as plain data that can be sent to a worker. */
export type DeviceSpec = LocalSpec | RbdSpec | RebuiltSpec | ObjectSpec | StackSpec;

/** The spec at the bottom of a stack of layers. */
export function baseOfSpec(spec: DeviceSpec): DeviceSpec {
  return spec.kind === 'layer' && spec.inner !== undefined ? baseOfSpec(spec.inner) : spec;
}

/** The same stack of layers, over what `change` makes of its bottom. */
export function withBaseOfSpec(spec: DeviceSpec, change: (base: DeviceSpec) => DeviceSpec): DeviceSpec {
  if (spec.kind !== 'layer' || spec.inner === undefined) return change(spec);
  return { ...spec, inner: withBaseOfSpec(spec.inner, change) };
}

export async function openDevice(spec: DeviceSpec, context: OpenContext = {}): Promise<BlockDevice> {
  switch (spec.kind) {
    case 'local':
      return openLocal(spec, context);
    case 'rbd':
      return openRbd(spec, context);
    case 'layer': {
      const below = spec.inner === undefined ? [] : [spec.inner, ...(spec.others ?? [])];
      const openers = below.map((each) => () => openDevice(each, context));
      return openLayer(spec, openers, context);
    }
    // These are rare, so every other start is spared loading them.
    case 'rebuilt':
      return (await import('./rebuilt/open-rebuilt.js')).openRebuilt(spec, context);
    case 'object':
      return (await import('./rebuilt/object-device.js')).openObject(spec);
  }
}
