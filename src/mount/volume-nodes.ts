/** What the tree shows of one volume. Nothing is opened until a file's size or a folder's contents are asked for. */
import type { VolumeLayout, VolumePart } from '../../gateway/fuse/volume-parts.js';
import { Errno, systemError } from '../../native/errors.js';
import { openPool } from '../pools/drivers/open-pool.js';
import type { VolumeSource } from '../pools/names.js';
import { isTemporary } from '../pools/temporary-names.js';
import { hasObjects, type ObjectView } from '../recovery/object-view.js';
import { formatSource } from '../sources/source.js';
import { objectFolder } from './object-nodes.js';
import type { Children, DirectoryNode, FileNode, TreeNode } from './tree.js';
import { identityOf, type MountedVolume, mayWrite, partsOf, type VolumeAccess } from './volume-access.js';

/** For the identity of a file that keeps no volume open. */
const NO_VOLUME = 0;

function layoutOf(access: VolumeAccess, mounted: MountedVolume): Promise<VolumeLayout> {
  return access.look(mounted, (volume) => access.layoutOf(volume));
}

export function diskFile(access: VolumeAccess, mounted: MountedVolume): FileNode {
  return {
    kind: 'file',
    stat: () =>
      access.look(mounted, async (volume) => ({
        sizeBytes: volume.facts.sizeBytes,
        isWritable: mayWrite(mounted.served),
        identity: identityOf(volume),
      })),
    open: (request) => access.open(mounted, request),
  };
}

/** Where a part lies in the folder of its volume. */
export function pathOfPart(part: VolumePart): string {
  return part.kind === 'partition' ? `partitions/${part.number}` : `lvm/${part.group}/${part.name}`;
}

export function partFile(access: VolumeAccess, mounted: MountedVolume, listed: VolumePart): FileNode {
  const isWritable = listed.kind === 'partition' && mayWrite(mounted.served);
  const pickPart = (layout: VolumeLayout) => {
    const part = partsOf(layout).find((each) => pathOfPart(each) === pathOfPart(listed));
    if (part === undefined) throw systemError(Errno.ENOENT, 'find it');
    return part;
  };
  return {
    kind: 'file',
    stat: () =>
      access.look(mounted, async (volume) => {
        const part = pickPart(await access.recentLayoutOf(volume));
        return { sizeBytes: part.length, isWritable, identity: identityOf(volume, part) };
      }),
    async open(request) {
      const opened = await access.open(mounted, request, pickPart);
      return { ...opened, isWritable: isWritable && opened.isWritable };
    },
  };
}

/** JSON leaves alone DEL and the controls above it, which a terminal obeys too. */
function toPlainJson(value: unknown): string {
  const escaped = (control: string) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, undefined, 2).replace(/[\u007f-\u009f]/g, escaped);
}

function infoFile(access: VolumeAccess, mounted: MountedVolume): FileNode {
  const { served } = mounted;
  const contents = () =>
    access.look(mounted, async (volume) => {
      const { partitions, logicalVolumes, problems } = await access.layoutOf(volume);
      const info = {
        name: served.name,
        source: formatSource(served.plan.source),
        sizeBytes: volume.facts.sizeBytes,
        readOnly: !mayWrite(served),
        partitions: partitions.map(({ number, offset, length }) => ({ number, offset, sizeBytes: length })),
        logicalVolumes: logicalVolumes.map(({ group, name, length }) => ({ group, name, sizeBytes: length })),
        problems,
      };
      const text = `${toPlainJson(info)}\n`;
      return { bytes: new TextEncoder().encode(text), identity: { volumeId: NO_VOLUME, version: text } };
    });
  return {
    kind: 'file',
    stat: () => contents().then(({ bytes, identity }) => ({ sizeBytes: bytes.length, isWritable: false, identity })),
    open: () =>
      contents().then(({ bytes, identity }) => ({ source: { kind: 'bytes', bytes }, isWritable: false, identity })),
  };
}

async function partitionFiles(access: VolumeAccess, mounted: MountedVolume): Promise<Children> {
  const { partitions } = await layoutOf(access, mounted);
  return new Map(partitions.map((part) => [String(part.number), partFile(access, mounted, part)]));
}

async function groupFolders(access: VolumeAccess, mounted: MountedVolume): Promise<Children> {
  const groups = new Set((await layoutOf(access, mounted)).logicalVolumes.map(({ group }) => group));
  const filesOf = async (group: string) => {
    const members = (await layoutOf(access, mounted)).logicalVolumes.filter((part) => part.group === group);
    return new Map(members.map((part) => [part.name, partFile(access, mounted, part)]));
  };
  return new Map([...groups].map((group) => [group, folder(() => filesOf(group))]));
}

async function snapshotFolders(access: VolumeAccess, { head }: MountedVolume, source: VolumeSource): Promise<Children> {
  const config = { ...head.config, hasOverlay: false };
  const folderOf = (snapshot: string) =>
    new VolumeDirectory(access, () => ({
      served: access.gateway.catalog.exportOf(config, `${head.name}@${snapshot}`, { ...source, snapshot }),
      head,
    }));
  const snapshots = await openPool(source.pool).snapshots(source.volume);
  return new Map(snapshots.filter(({ name }) => !isTemporary(name)).map(({ name }) => [name, folderOf(name)]));
}

/** An image's name may come to mean another image, so its view goes by the volume that the name means now. */
async function useObjects<Result>(
  access: VolumeAccess,
  mounted: MountedVolume,
  work: (view: ObjectView) => Promise<Result>,
): Promise<Result> {
  const { source } = mounted.served.plan;
  const volumeId = source.kind === 'volume' ? await access.look(mounted, async ({ id }) => id) : NO_VOLUME;
  return access.objects.use(source, volumeId, work);
}

function folder(discover: () => Promise<Children>): DirectoryNode {
  return { kind: 'directory', discover };
}

export class VolumeDirectory implements DirectoryNode {
  readonly kind = 'directory';

  /** `describe` is put off, so that listing a pool costs next to nothing per volume. */
  constructor(
    private readonly access: VolumeAccess,
    private readonly describe: () => MountedVolume,
  ) {}

  fixed(): Children {
    const { access } = this;
    const mounted = this.describe();
    const { source } = mounted.served.plan;
    const children = new Map<string, TreeNode>([
      ['disk', diskFile(access, mounted)],
      ['info.json', infoFile(access, mounted)],
      ['partitions', folder(() => partitionFiles(access, mounted))],
      ['lvm', folder(() => groupFolders(access, mounted))],
    ]);
    if (hasObjects(source))
      children.set(
        'objects',
        objectFolder((work) => useObjects(access, mounted, work)),
      );
    if (source.kind === 'volume' && source.snapshot === undefined && source.pool.backend !== 'dir') {
      children.set(
        'snapshots',
        folder(() => snapshotFolders(access, mounted, source)),
      );
    }
    return children;
  }
}
