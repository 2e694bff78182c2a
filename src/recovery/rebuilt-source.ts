import type { DeviceSpec } from '../../gateway/devices/open-device.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { SourceContext } from '../source.js';

/** What the user knows of an image whose header is lost. */
export interface RebuildHints {
  sizeBytes?: number | undefined;
}

/** An image that is rebuilt from its objects. */
export interface RebuiltSource {
  kind: 'rebuilt';
  text: string;
  prefix: string;
  snapshot?: string | undefined;
}

export function parseRebuiltSource(scheme: 'rados' | 'objects', _text: string, _context: SourceContext): RebuiltSource {
  throw new BlockgateError(Errno.ENOTSUP, `${scheme}: sources are not supported`);
}

export async function rebuiltDeviceSpec(source: RebuiltSource): Promise<DeviceSpec> {
  throw new BlockgateError(Errno.ENOTSUP, `${source.text} is not supported`);
}
