/** The places in a volume where a filesystem may lie, as files that can be written without touching the volume. */
import type { DirectoryNode, FileNode } from '../mount/tree.js';
import type { VolumeAccess } from '../mount/volume-access.js';
import { diskFile, partFile, pathOfPart } from '../mount/volume-nodes.js';
import type { Export } from '../serve/catalog.js';

/** It shows in the name of a loop device's file, where a later run can recognise it. */
export const CANDIDATE_FOLDER = 'blockgate-browse';

export interface Candidate {
  /** As in the mounted tree: `disk`, `partitions/1` or `lvm/VG/LV`. */
  place: string;
  /** Below the root. */
  file: string;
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

export async function findCandidates(access: VolumeAccess, served: Export) {
  const mounted = { served, head: served };
  const { partitions, logicalVolumes } = await access.look(mounted, (volume) => access.layoutOf(volume));
  const places = [
    { place: 'disk', node: diskFile(access, mounted) },
    ...[...partitions, ...logicalVolumes].map((part) => ({
      place: pathOfPart(part),
      node: partFile(access, mounted, part),
    })),
  ];
  const files = new Map(places.map(({ node }, index) => [String(index), withOverlay(node)]));
  const folder: DirectoryNode = { kind: 'directory', fixed: () => files };
  const root: DirectoryNode = { kind: 'directory', fixed: () => new Map([[CANDIDATE_FOLDER, folder]]) };
  const candidates = places.map(({ place }, index): Candidate => ({ place, file: `${CANDIDATE_FOLDER}/${index}` }));
  return { root, candidates };
}
