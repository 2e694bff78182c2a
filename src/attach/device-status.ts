import { Device, type Host } from './device.js';
import { isReadOnly } from './device-terms.js';
import type { DeviceRecord } from './run-folder.js';

export interface DeviceStatus extends Partial<Pick<DeviceRecord, 'pid' | 'server' | 'since' | 'reconnections'>> {
  device: string;
  /** `unattended`: no `attach` runs for it. `unknown`: only root may ask. */
  state: DeviceRecord['state'] | 'unattended' | 'detached' | 'unknown';
  sizeBytes: number;
  readOnly: boolean;
  hasIdentity: boolean;
  targets: string[];
  problems: string[];
}

function statusOf(device: Device): DeviceStatus {
  const { path, sizeBytes, terms, record } = device;
  const facts = { sizeBytes, readOnly: isReadOnly(terms), hasIdentity: terms.identity !== undefined };
  if (record === undefined) return { device: path, state: 'unknown', ...facts, targets: [], problems: [] };
  const { state, targets, problems, pid, server, since, reconnections } = record;
  if (device.isDetached || !device.isKept)
    return { device: path, state: device.isDetached ? 'detached' : 'unattended', ...facts, targets, problems: [] };
  return { device: path, state, ...facts, targets, problems, pid, server, since, reconnections };
}

/** The devices that `attach` has set up on this host. It waits for nothing. */
export function listDevices(host: Host): DeviceStatus[] {
  return Device.all(host).map(statusOf);
}
