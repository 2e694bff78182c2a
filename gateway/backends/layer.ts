/** Devices that a module brings along, so that a new kind of source needs no change here. */
import { Cleanup } from '../cleanup.js';
import type { BlockDevice } from '../device.js';
import type { OpenContext } from '../devices/open-context.js';

export interface LayerSpec {
  kind: 'layer';
  /** Of a `LayerModule`, which the thread that opens the device loads. It never comes from a user. */
  moduleUrl: string;
  /** Plain data for that module. */
  settings?: unknown;
}

export interface LayerModule {
  /** `inner` is absent if the source stands before no other. Closing the result must close it. */
  openLayer(inner: BlockDevice | undefined, settings: unknown, context: OpenContext): Promise<BlockDevice>;
}

export function openLayer(spec: LayerSpec, inner: BlockDevice | undefined, context: OpenContext): Promise<BlockDevice> {
  return Cleanup.onFailure(async (cleanup) => {
    cleanup.add(() => inner?.close());
    const module: LayerModule = await import(spec.moduleUrl);
    return module.openLayer(inner, spec.settings, context);
  });
}
