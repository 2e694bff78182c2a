/** The layer behind the `luks:` prefix. */
import type { BlockDevice } from '../../device.js';
import { withByteAccess } from '../../devices/unaligned.js';
import type { LayerContext, LayerModule } from '../layer.js';
import { HeaderGuard } from './header-guard.js';
import { LuksDevice } from './luks-device.js';
import type { Passphrases } from './passphrases.js';
import { type Unlocked, unlock } from './unlock.js';

export interface LuksSettings {
  /** Of the encrypted volume. */
  label: string;
}

export function plainTextOf(
  volume: BlockDevice,
  unlocked: Unlocked,
  context: Pick<LayerContext, 'label' | 'onLost'>,
): BlockDevice {
  const sectors = new LuksDevice(new HeaderGuard(volume, unlocked, context), unlocked);
  return withByteAccess(sectors, unlocked.layout.sectorBytes);
}

export const openLayer: LayerModule['openLayer'] = async (inner, settings, context) => {
  const [volume, { label }] = [inner as BlockDevice, settings as LuksSettings];
  const unlocked = await unlock(volume, label, context.passphrases as Passphrases, context.noteProgress);
  return plainTextOf(volume, unlocked, { ...context, label });
};
