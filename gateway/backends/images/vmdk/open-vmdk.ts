/** The layer behind the `vmdk:` prefix. */
import { posix } from 'node:path';
import { BlockgateError, Errno, errnoOf } from '../../../../native/errors.js';
import { MIB } from '../../../../native/memory.js';
import { Cleanup } from '../../../cleanup.js';
import type { BlockDevice } from '../../../device.js';
import { CorruptionError, hasTextAt, SECTOR_BYTES } from '../../../layout/on-disk.js';
import type { LayerModule } from '../../layer.js';
import { Chain, type ChainSettings } from '../chain.js';
import type { Container } from '../container.js';
import type { DiskMap } from '../disk-map.js';
import { ImageDevice } from '../image-device.js';
import { type Descriptor, descriptorText, looksLikeDescriptor, parseDescriptor } from './descriptor.js';
import { JoinedMap, mapOfExtent, SPARSE_KINDS } from './extents.js';
import { descriptorRange, HOSTED_MAGIC } from './hosted-sparse.js';
import { isTar, refusalOfOva } from './ova.js';

/** VMware leaves 10 KiB for one, and a split disk needs a line for every 2 GB. */
const MAX_DESCRIPTOR_BYTES = MIB;

const hexOf = (cid: number | undefined) => cid?.toString(16).padStart(8, '0') ?? 'none';

/** Alone, a delta or a part of a split disk would pass for a disk with holes. */
function notADisk({ label }: Container, what: string): BlockgateError {
  const remedy = 'Name the descriptor, which is the small .vmdk file; a raw disk needs no prefix';
  return new BlockgateError(Errno.EINVAL, `${label} is ${what}`, remedy);
}

async function readDescriptor(container: Container): Promise<Descriptor & { isEmbedded: boolean }> {
  const { label, device } = container;
  const start = await container.read(0, Math.min(device.sizeBytes, SECTOR_BYTES), 'header');
  const isEmbedded = start.length === SECTOR_BYTES && hasTextAt(start, 0, HOSTED_MAGIC);
  const isExtent = Object.values(SPARSE_KINDS).some(({ magic }) => hasTextAt(start, 0, magic));
  if (!isExtent && isTar(start)) throw await refusalOfOva(container);
  const { offset, length } = isEmbedded ? descriptorRange(start) : { offset: 0, length: device.sizeBytes };
  const isPossible = isEmbedded === isExtent && length <= MAX_DESCRIPTOR_BYTES;
  const text = isPossible ? descriptorText(await container.read(offset, length, 'descriptor'), label) : '';
  if (!looksLikeDescriptor(text))
    throw notADisk(container, isExtent ? 'one extent of a VMDK disk' : 'not a VMDK image');
  const descriptor = parseDescriptor(text, label);
  if (isEmbedded && (descriptor.extents.length > 1 || descriptor.extents[0]?.type !== 'SPARSE'))
    throw new CorruptionError(label, 'the descriptor inside it lists other extents');
  return { ...descriptor, isEmbedded };
}

/** The hint is a path on the machine that the disk came from. Its last part is worth a try, since the CID must match. */
async function findParent(hint: string, child: Container, chain: Chain): Promise<Container> {
  const path = hint.replaceAll('\\', '/');
  return chain.openParent(path, child).catch((error) => {
    if (errnoOf(error) !== Errno.ENOENT || !path.includes('/')) throw error;
    return chain.openParent(posix.basename(path), child);
  });
}

async function openParent({ parent }: Descriptor, child: Container, chain: Chain): Promise<BlockDevice | undefined> {
  if (parent === undefined) return undefined;
  const container = await findParent(parent.name, child, chain);
  return container.closingOnFailure(() =>
    openVmdk(container, chain, (cid) => {
      if (cid === parent.cid) return;
      const cause = `${child.label} needs a parent with the CID ${hexOf(parent.cid)}, and ${container.label} has ${hexOf(cid)}`;
      throw new BlockgateError(Errno.EINVAL, cause, 'It is another disk, or was written to since: find the right one');
    }),
  );
}

export function openVmdk(
  container: Container,
  chain: Chain,
  checkCid?: (cid: number | undefined) => void,
): Promise<BlockDevice> {
  return Cleanup.onFailure(async (cleanup) => {
    const descriptor = await readDescriptor(container);
    checkCid?.(descriptor.cid);
    const containers = [container];
    const openExtent = async (name: string) => {
      // The name in there is the one that the file had when it was made.
      if (descriptor.isEmbedded) return container;
      const extent = await chain.openExtent(name, container);
      cleanup.add(() => extent.device.close());
      containers.push(extent);
      return extent;
    };
    const maps: DiskMap[] = [];
    for (const line of descriptor.extents) maps.push(await mapOfExtent(line, openExtent));
    const details = { layout: descriptor.createType, extents: maps.length };
    return new ImageDevice({
      containers,
      map: new JoinedMap(maps),
      parent: await openParent(descriptor, container, chain),
      chain,
      facts: { parent: descriptor.parent?.name, details, snapshots: async () => [] },
    });
  });
}

export const openLayer: LayerModule['openLayer'] = async (inner, settings, context) => {
  const chain = new Chain(settings as ChainSettings, context);
  return openVmdk(await chain.topContainer(inner as BlockDevice), chain);
};
