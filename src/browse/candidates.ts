/** The places in volumes where a filesystem may lie, as files that can be written without touching the volumes. */
import type { VolumeLayout } from '../../gateway/fuse/volume-parts.js';
import { log } from '../../gateway/log.js';
import { PLAIN_TEXT, WHOLE_DISK } from '../../gateway/nested/parts.js';
import type { DirectoryNode, FileNode } from '../mount/tree.js';
import type { VolumeAccess } from '../mount/volume-access.js';
import { diskFile, partFile } from '../mount/volume-nodes.js';
import type { Export } from '../serve/catalog.js';

/** It shows in the name of a loop device's file, where a later run can recognise it. */
export const CANDIDATE_FOLDER = 'blockgate-browse';

export interface Candidate {
  /** As in the mounted tree, such as `disk` or `lvm/VG/LV`. With several disks, below the name of its own. */
  place: string;
  /** Below the root. */
  file: string;
  /** Whether other candidates lie inside it, so that it needs no filesystem. */
  isContainer: boolean;
}

function withOverlay(node: FileNode): FileNode {
  return {
    kind: 'file',
    stat: async () => ({ ...(await node.stat()), isWritable: true }),
    async open(request) {
      const opened = await node.open({ ...request, forWriting: false });
      return { ...opened, isWritable: request.forWriting, hasOverlay: request.forWriting };
    },
  };
}

/** What is unlocked takes the place of what was locked. */
function placeOf(path: string): string {
  return path.replace(new RegExp(`^${WHOLE_DISK}${PLAIN_TEXT}~|${PLAIN_TEXT}(?=~|$)`, 'g'), '');
}

export class Candidates {
  readonly all: Candidate[] = [];
  /** Of the layouts. They have been logged. */
  readonly problems: string[] = [];
  readonly #files = new Map<string, FileNode>();
  readonly #placesBySharedId = new Map<string, string>();
  readonly #folder: DirectoryNode = { kind: 'directory', fixed: () => this.#files };
  readonly root: DirectoryNode = { kind: 'directory', fixed: () => new Map([[CANDIDATE_FOLDER, this.#folder]]) };

  constructor(private readonly access: VolumeAccess) {}

  #layoutOf(served: Export): Promise<VolumeLayout> {
    return this.access.look({ served, head: served }, (volume) => this.access.layouts.read(volume, served));
  }

  /** The places in a disk that no passphrase has unlocked so far. */
  async lockedPlaces(served: Export): Promise<string[]> {
    return [...(await this.#layoutOf(served)).lockedPaths].map(placeOf);
  }

  /** Adds those of one disk, with `prefix` before their places. What spans disks stays with the first. */
  async addDisk(served: Export, prefix: string): Promise<void> {
    const { access } = this;
    const mounted = { served, head: served };
    const layout = await this.#layoutOf(served);
    this.problems.push(...layout.problems.map((problem) => prefix + problem));
    const add = (path: string, node: FileNode) => {
      if (layout.memberPaths.has(path)) return;
      const place = prefix + placeOf(path);
      const sharedId = layout.sharedIds.get(path);
      const earlierPlace = sharedId === undefined ? undefined : this.#placesBySharedId.get(sharedId);
      if (earlierPlace !== undefined) return log.info(`${place} is the same as ${earlierPlace}`);
      if (sharedId !== undefined) this.#placesBySharedId.set(sharedId, place);
      const name = String(this.all.length);
      this.#files.set(name, withOverlay(node));
      this.all.push({ place, file: `${CANDIDATE_FOLDER}/${name}`, isContainer: layout.containerPaths.has(path) });
    };
    add(WHOLE_DISK, diskFile(access, mounted));
    for (const [path, part] of layout.parts) add(path, partFile(access, mounted, part));
  }
}
