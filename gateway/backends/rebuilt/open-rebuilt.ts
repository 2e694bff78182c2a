import { Cleanup } from '../../cleanup.js';
import type { BlockDevice } from '../../device.js';
import type { OpenContext } from '../../devices/open-context.js';
import { DamageMap } from './damage-map.js';
import { type ChainHints, openImage } from './image-chain.js';
import { RebuiltDevice } from './rebuilt-device.js';
import { formatAddress, type ImageAddress } from './stores/address.js';
import { Stores } from './stores/stores.js';

export interface RebuiltSpec {
  kind: 'rebuilt';
  address: ImageAddress;
  hints: ChainHints;
  /** Asks for salvage, and names the file that records the damage. */
  damageMapPath?: string | undefined;
}

/** Opens an image from its objects, without librbd. It never writes, watches or locks. */
export function openRebuilt(
  { address, hints, damageMapPath }: RebuiltSpec,
  context: OpenContext = {},
): Promise<BlockDevice> {
  return Cleanup.onFailure(async (cleanup) => {
    const damageMap =
      damageMapPath === undefined ? undefined : await DamageMap.open(damageMapPath, formatAddress(address));
    const stores = new Stores(damageMap !== undefined);
    cleanup.add(() => stores.close());
    return RebuiltDevice.open(await openImage(stores, address, hints), stores, context, damageMap);
  });
}
