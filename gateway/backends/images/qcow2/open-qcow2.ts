/** The layer behind the `qcow2:` prefix. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import type { BlockDevice } from '../../../device.js';
import type { LayerModule } from '../../layer.js';
import { Chain, type ChainSettings } from '../chain.js';
import type { Container } from '../container.js';
import { ImageDevice } from '../image-device.js';
import { openVmdk } from '../vmdk/open-vmdk.js';
import { ClusterMap } from './cluster-map.js';
import { checkState, type Qcow2Header, readHeader } from './header.js';
import { chooseSnapshot, readSnapshots } from './snapshots.js';

export interface Qcow2Settings extends ChainSettings {
  snapshot: string | undefined;
}

/** Old tools wrote the name of QEMU's protocol driver for a raw parent. */
const RAW_FORMATS = ['raw', 'file', 'host_device'];

/** A guest can write any header into a raw parent, so its format is never told from its bytes. */
function checkParent({ name, format }: NonNullable<Qcow2Header['parent']>, label: string): void {
  const refusal = (flaw: string, remedy: string) =>
    new BlockgateError(Errno.ENOTSUP, `${label} names the parent ${name}, ${flaw}`, remedy);
  const flatten = 'Join them with `qemu-img convert`';
  if (/^[^/]*:/.test(name)) throw refusal('which QEMU takes for a protocol and not a path', flatten);
  if (format === undefined)
    throw refusal('but not its format', 'Record it with `qemu-img rebase -u -b PARENT -F raw`, or `-F qcow2`');
  if (![...RAW_FORMATS, 'qcow2', 'vmdk'].includes(format))
    throw refusal(`whose format ${format} is neither raw, qcow2 nor vmdk`, flatten);
}

async function openParent({ parent }: Qcow2Header, child: Container, chain: Chain) {
  if (parent === undefined) return undefined;
  checkParent(parent, child.label);
  const container = await chain.openParent(parent.name, child);
  if (RAW_FORMATS.includes(parent.format as string)) return container.device;
  return container.closingOnFailure(() => (parent.format === 'vmdk' ? openVmdk : openQcow2)(container, chain));
}

async function openQcow2(container: Container, chain: Chain, snapshot?: string): Promise<BlockDevice> {
  const { label, device } = container;
  const header = await readHeader(device, label);
  const snapshots = () => readSnapshots(device, header, label);
  const state = snapshot === undefined ? header : chooseSnapshot(await snapshots(), snapshot, label);
  checkState(state, header, label);
  const { version, clusterBits, compression } = header;
  const details = { version, clusterBytes: 2 ** clusterBits, compression };
  return new ImageDevice({
    containers: [container],
    map: new ClusterMap(header, state, container),
    parent: await openParent(header, container, chain),
    chain,
    facts: { parent: header.parent?.name, details, snapshots },
  });
}

export const openLayer: LayerModule['openLayer'] = async (inner, plainSettings, context) => {
  const settings = plainSettings as Qcow2Settings;
  const chain = new Chain(settings, context);
  return openQcow2(await chain.topContainer(inner as BlockDevice), chain, settings.snapshot);
};
