/** The layer behind the `qcow2:` prefix. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { Cleanup } from '../../../cleanup.js';
import type { BlockDevice } from '../../../device.js';
import type { LayerModule } from '../../layer.js';
import { Chain, type ChainSettings, type ContainerName } from '../chain.js';
import { ImageDevice } from '../image-device.js';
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
  if (format !== 'qcow2' && !RAW_FORMATS.includes(format))
    throw refusal(`whose format ${format} is neither raw nor qcow2`, flatten);
}

async function openParent({ parent }: Qcow2Header, child: ContainerName, chain: Chain) {
  if (parent === undefined) return undefined;
  checkParent(parent, child.label);
  const { path, device } = await chain.openParent(parent.name, child);
  if (parent.format !== 'qcow2') return device;
  return Cleanup.onFailure((cleanup) => {
    cleanup.add(() => device.close());
    return openQcow2(device, { label: path, path }, chain);
  });
}

async function openQcow2(
  container: BlockDevice,
  name: ContainerName,
  chain: Chain,
  snapshot?: string,
): Promise<BlockDevice> {
  const { label } = name;
  const tables = chain.tables.tablesOf(container, label);
  // Taken first, so that a change of the header cannot fall between parsing it and watching it.
  await tables.sliceAt(0, performance.now());
  const header = await readHeader(container, label);
  const snapshots = () => readSnapshots(container, header, label);
  const state = snapshot === undefined ? header : chooseSnapshot(await snapshots(), snapshot, label);
  checkState(state, header, label);
  const { version, clusterBits, compression } = header;
  const details = { version, clusterBytes: 2 ** clusterBits, compression };
  return new ImageDevice({
    label,
    container,
    map: new ClusterMap(header, state, container, tables, label),
    parent: await openParent(header, name, chain),
    unpacker: chain.unpacker,
    facts: { parent: header.parent?.name, details, snapshots },
    onLost: chain.context.onLost,
  });
}

export const openLayer: LayerModule['openLayer'] = (inner, plainSettings, context) => {
  const settings = plainSettings as Qcow2Settings;
  return openQcow2(inner as BlockDevice, settings, new Chain(settings, context), settings.snapshot);
};
