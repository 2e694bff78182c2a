import type { BlockDevice } from '../device.js';
import { type LocalSpec, openLocal } from './local/open-local.js';
import type { OpenContext } from './open-context.js';
import { openRbd, type RbdSpec } from './rbd/open-rbd.js';

/** All that it takes to open a device, as plain data that can be sent to a worker. */
export type DeviceSpec = LocalSpec | RbdSpec;

export function openDevice(spec: DeviceSpec, context: OpenContext = {}): Promise<BlockDevice> {
  switch (spec.kind) {
    case 'local':
      return openLocal(spec);
    case 'rbd':
      return openRbd(spec, context);
  }
}
