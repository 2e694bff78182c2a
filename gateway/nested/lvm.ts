/** The volume groups inside disks, read from LVM's metadata so that the host's LVM never sees them. */
import { type Report, reportTo } from '../layout/on-disk.js';
import { type Assembly, choosePieces, type Piece, type Place, type Product } from './assembly.js';
import { LogicalVolumes, publicNameOf } from './lvm/logical-volumes.js';
import { readMetadataText, readPhysicalVolume } from './lvm/physical-volume.js';
import { VolumeGroup } from './lvm/volume-group.js';

export interface PhysicalPiece extends Piece {
  /** The newest sound copy of the metadata on it, if it has any. */
  group: VolumeGroup | undefined;
  /** How much text was parsed for that. */
  metadataBytes: number;
}

function newestOf(copies: (VolumeGroup | undefined)[]): VolumeGroup | undefined {
  return copies.filter((copy) => copy !== undefined).sort((a, b) => b.revision - a.revision)[0];
}

/** Undefined if the place is no physical volume. Throws if its label is corrupt. */
export async function findPhysicalPiece(place: Place, report: Report): Promise<PhysicalPiece | undefined> {
  const volume = await readPhysicalVolume(place.device);
  if (volume === undefined) return undefined;
  let metadataBytes = 0;
  const readCopy = async (areaOffset: number) => {
    const text = await readMetadataText(place.device, areaOffset);
    metadataBytes += text?.length ?? 0;
    return text === undefined ? undefined : new VolumeGroup(text);
  };
  const copies: (VolumeGroup | undefined)[] = [];
  for (const areaOffset of volume.metadataAreaOffsets) copies.push(await readCopy(areaOffset).catch(reportTo(report)));
  return { place, id: volume.id, group: newestOf(copies), metadataBytes };
}

const groupOf = (pieces: PhysicalPiece[]) => newestOf(pieces.map(({ group }) => group));

function areAll(pieces: PhysicalPiece[]): boolean {
  const group = groupOf(pieces);
  return group !== undefined && pieces.filter(({ id }) => group.physicalIds.has(id)).length === group.physicalIds.size;
}

async function volumesOf(group: VolumeGroup, pieces: PhysicalPiece[], report: Report): Promise<Product[]> {
  for (const { place, group: copy = group } of pieces) {
    if (copy.revision < group.revision)
      report(
        `${place.label} has revision ${copy.revision} of ${group.revision} of the metadata, so its data may be old too`,
      );
  }
  const volumes = new LogicalVolumes(group, new Map(pieces.map(({ id, place }) => [id, place.device])), report);
  const products: Product[] = [];
  for (const volume of group.volumes.values()) {
    let name: string | undefined = volume.name;
    try {
      name = publicNameOf(volume);
      if (name !== undefined) products.push({ name: volume.name, device: await volumes.open(volume) });
    } catch (error) {
      reportTo((reason) => report(`${name} is left out: ${reason}`))(error);
    }
  }
  return products;
}

function assemblyOf(id: string, pieces: readonly PhysicalPiece[]): Assembly {
  const copies = pieces.flatMap(({ group }) => (group?.id === id ? group : []));
  const claimants = pieces.filter((piece) =>
    piece.group === undefined ? copies.some(({ physicalIds }) => physicalIds.has(piece.id)) : piece.group.id === id,
  );
  const { chosen, problems } = choosePieces(claimants, areAll);
  const group = groupOf(chosen);
  return {
    kind: 'group',
    id,
    name: (group ?? (copies[0] as VolumeGroup)).name,
    claimants,
    chosen,
    state: areAll(chosen) ? 'complete' : 'degraded',
    async build(report) {
      for (const problem of problems) report(problem);
      return group === undefined ? [] : volumesOf(group, chosen, report);
    },
  };
}

/** A piece that no metadata names is in none of them. */
export function groupsOf(pieces: readonly PhysicalPiece[]): Assembly[] {
  return [...new Set(pieces.flatMap(({ group }) => group?.id ?? []))].map((id) => assemblyOf(id, pieces));
}
