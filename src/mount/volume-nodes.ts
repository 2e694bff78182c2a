/** What the tree shows of one volume. Nothing is opened until a file's size or a folder's contents are asked for. */
import type { VolumeLayout } from '../../gateway/fuse/volume-parts.js';
import { type InnerPart, isWritablePart, pathOfPart, type VolumePart, WHOLE_DISK } from '../../gateway/nested/parts.js';
import { Errno, systemError } from '../../native/errors.js';
import { openPool } from '../pools/drivers/open-pool.js';
import { isTemporary } from '../pools/temporary-names.js';
import { hasObjects, type ObjectView } from '../recovery/object-view.js';
import { atSnapshot, snapshotHolderOf } from '../sources/snapshots.js';
import { type DiskSource, formatSource } from '../sources/source.js';
import { objectFolder } from './object-nodes.js';
import type { Children, DirectoryNode, FileNode, TreeNode } from './tree.js';
import { identityOf, type MountedVolume, mayWrite, type VolumeAccess } from './volume-access.js';

/** For the identity of a file that keeps no volume open. */
const NO_VOLUME = 0;

function layoutOf(access: VolumeAccess, mounted: MountedVolume): Promise<VolumeLayout> {
  return access.look(mounted, (volume) => access.layouts.read(volume, mounted.served));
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

export function partFile(access: VolumeAccess, mounted: MountedVolume, listed: VolumePart): FileNode {
  const isWritable = (part: VolumePart) => isWritablePart(part) && mayWrite(mounted.served);
  const pickPart = (layout: VolumeLayout) => {
    const part = layout.parts.get(pathOfPart(listed));
    if (part === undefined) throw systemError(Errno.ENOENT, 'find it');
    return part;
  };
  return {
    kind: 'file',
    stat: () =>
      access.look(mounted, async (volume) => {
        const layout = await access.layouts.recent(volume, mounted.served);
        const part = pickPart(layout);
        return {
          sizeBytes: part.length,
          isWritable: isWritable(part),
          identity: identityOf(volume, part, layout.companions),
        };
      }),
    async open(request) {
      const opened = await access.open(mounted, request, pickPart);
      return { ...opened, isWritable: isWritable(opened.part ?? listed) && opened.isWritable };
    },
  };
}

/** JSON leaves alone DEL and the controls above it, which a terminal obeys too. */
function toPlainJson(value: unknown): string {
  const escaped = (control: string) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, undefined, 2).replace(/[\u007f-\u009f]/g, escaped);
}

function describeParts(parts: VolumePart[]) {
  const inner = (kind: InnerPart['kind']) =>
    parts.flatMap((part) => (part.kind === kind ? { path: part.path, sizeBytes: part.length } : []));
  return {
    partitions: parts
      .filter((part) => part.kind === 'partition')
      .map(({ number, offset, length }) => ({ number, offset, sizeBytes: length })),
    logicalVolumes: parts
      .filter((part) => part.kind === 'logical-volume')
      .map(({ group, name, length }) => ({ group, name, sizeBytes: length })),
    arrays: inner('array'),
    innerPartitions: inner('inner-partition'),
  };
}

function infoFile(access: VolumeAccess, mounted: MountedVolume): FileNode {
  const { served } = mounted;
  const contents = () =>
    access.look(mounted, async (volume) => {
      const layout = await access.layouts.read(volume, served);
      const info = {
        name: served.name,
        source: formatSource(served.plan.source),
        sizeBytes: volume.facts.sizeBytes,
        readOnly: !mayWrite(served),
        ...describeParts([...layout.parts.values()]),
        problems: layout.problems,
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

/** The parts whose paths lead through `path`, and the folders on the way to them. */
function partFolder(access: VolumeAccess, mounted: MountedVolume, path: string): DirectoryNode {
  return folder(async () => {
    const children: Children = new Map();
    for (const [partPath, part] of (await layoutOf(access, mounted)).parts) {
      if (!partPath.startsWith(`${path}/`)) continue;
      const [name = '', deeper] = partPath.slice(path.length + 1).split('/');
      const isFile = deeper === undefined;
      children.set(name, isFile ? partFile(access, mounted, part) : partFolder(access, mounted, `${path}/${name}`));
    }
    return children;
  });
}

function hasSnapshots(source: DiskSource): boolean {
  const holder = snapshotHolderOf(source);
  if (holder.snapshot !== undefined) return false;
  return holder.kind === 'volume' ? holder.pool.backend !== 'dir' : holder.isImage === true;
}

async function snapshotKeysOf(access: VolumeAccess, mounted: MountedVolume): Promise<string[]> {
  const holder = snapshotHolderOf(mounted.served.plan.source);
  if (holder.kind === 'derived') {
    // Opening an image anew can take minutes.
    const snapshots = await access.look(mounted, ({ worker, id }) => worker.rpc.call('imageSnapshots', id));
    return snapshots.map(({ key }) => key);
  }
  const snapshots = await openPool(holder.pool).snapshots(holder.volume);
  return snapshots.map(({ name }) => name).filter((name) => !isTemporary(name));
}

async function snapshotFolders(access: VolumeAccess, mounted: MountedVolume): Promise<Children> {
  const { head, served } = mounted;
  const config = { ...head.config, hasOverlay: false };
  const folderOf = (key: string) =>
    new VolumeDirectory(access, () => ({
      served: access.gateway.catalog.exportOf(config, `${head.name}@${key}`, atSnapshot(served.plan.source, key)),
      head,
    }));
  return new Map((await snapshotKeysOf(access, mounted)).map((key) => [key, folderOf(key)]));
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
      [WHOLE_DISK, diskFile(access, mounted)],
      ['info.json', infoFile(access, mounted)],
      ...['partitions', 'lvm', 'md'].map((name) => [name, partFolder(access, mounted, name)] as const),
    ]);
    if (hasObjects(source))
      children.set(
        'objects',
        objectFolder((work) => useObjects(access, mounted, work)),
      );
    if (hasSnapshots(source)) {
      children.set(
        'snapshots',
        folder(() => snapshotFolders(access, mounted)),
      );
    }
    return children;
  }
}
