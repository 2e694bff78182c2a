/** The top of the tree: a folder for each export, and for each volume of an exported pool. */
import { log } from '../../gateway/log.js';
import { memberNamed, type PoolRef } from '../pools/names.js';
import type { Catalog, Export } from '../serve/catalog.js';
import type { ExportConfig } from '../serve/gateway-config.js';
import { findMember, listVolumeNames } from '../sources/pool-members.js';
import { diskName } from '../sources/source.js';
import { type Children, type DirectoryNode, isFileName, type TreeNode } from './tree.js';
import type { VolumeAccess } from './volume-access.js';
import { VolumeDirectory } from './volume-nodes.js';

/** One name can be a volume, a pool, and the start of longer names, all at once. */
class ExportFolder implements DirectoryNode {
  readonly kind = 'directory';
  readonly #subfolders = new Map<string, ExportFolder>();
  volume: VolumeDirectory | undefined;

  fixed(): Children {
    if (this.volume === undefined) return this.#subfolders;
    return new Map<string, TreeNode>([...this.#subfolders, ...this.volume.fixed()]);
  }

  /** Creates the folders on the way. Undefined if no path can have that name. */
  folderFor(exportName: string): ExportFolder | undefined {
    const names = exportName === '' ? [] : exportName.split('/');
    if (names.every(isFileName)) return names.reduce<ExportFolder>((parent, name) => parent.#subfolder(name), this);
    log.warn(`the export "${exportName}" is left out of the mount, since no folder can have that name`);
    return undefined;
  }

  #subfolder(name: string): ExportFolder {
    const folder = this.#subfolders.get(name) ?? new ExportFolder();
    this.#subfolders.set(name, folder);
    return folder;
  }
}

function directoryOf(access: VolumeAccess, exportOf: () => Export): VolumeDirectory {
  return new VolumeDirectory(access, () => {
    const served = exportOf();
    return { served, head: served };
  });
}

/** A pool's snapshots are not beside their volumes, but in the snapshots/ of each. */
function membersOf(access: VolumeAccess, catalog: Catalog, config: ExportConfig, pool: PoolRef) {
  const prefix = config.name === '' ? '' : `${config.name}/`;
  const isVolume = (name: string) => memberNamed(pool, name).snapshot === undefined;
  const nodeOf = (name: string) =>
    directoryOf(access, () => catalog.exportOf(config, prefix + name, memberNamed(pool, name)));
  return {
    discover: async () => new Map((await listVolumeNames(pool)).map((name) => [name, nodeOf(name)])),
    lookUp: async (name: string) => (isVolume(name) && (await findMember(pool, name)) ? nodeOf(name) : undefined),
  } satisfies Partial<DirectoryNode>;
}

function buildRoot(access: VolumeAccess, catalog: Catalog): DirectoryNode {
  const root = new ExportFolder();
  for (const served of catalog.fixed) {
    const folder = root.folderFor(served.name || diskName(served.plan.source));
    if (folder !== undefined) folder.volume = directoryOf(access, () => served);
  }
  for (const config of catalog.configs) {
    const { name, source } = config;
    if (source.kind !== 'pool') continue;
    const folder = root.folderFor(name);
    if (folder !== undefined) Object.assign(folder, membersOf(access, catalog, config, source.pool));
  }
  return root;
}

/** Gives the root for the gateway's configuration of the moment. */
export function exportsRoot(access: VolumeAccess): () => DirectoryNode {
  const roots = new WeakMap<Catalog, DirectoryNode>();
  return () => {
    const { catalog } = access.gateway;
    const root = roots.get(catalog) ?? buildRoot(access, catalog);
    roots.set(catalog, root);
    return root;
  };
}
