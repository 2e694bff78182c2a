/** What arrays and volume groups have in common: each is put together from pieces, which may lie on several disks. */
import type { BlockDevice } from '../device.js';
import type { Report } from '../layout/on-disk.js';

/** A disk, or something inside one. */
export interface Place {
  /** What messages call it. */
  label: string;
  device: BlockDevice;
  /** Whether it draws on the disk that is being described, rather than on others alone. */
  isOwn: boolean;
  /** How many tables, arrays and groups it lies in. */
  depth: number;
  /** Only if it draws on several disks: what the description of each of them knows it by. */
  sharedId?: string | undefined;
}

/** A member of an array, or a physical volume. */
export interface Piece {
  place: Place;
  /** A copy of the disk has the same. */
  id: string;
}

export interface Product {
  /** Of a logical volume. An array is the only product of its pieces, and has none. */
  name?: string;
  device: BlockDevice;
}

export interface Assembly {
  kind: 'array' | 'group';
  id: string;
  /** Safe as a file name, and without a tilde. */
  name: string;
  /** All that claim to belong to it, copies included. */
  claimants: Piece[];
  chosen: Piece[];
  /** `lacking` ones give nothing until more pieces turn up, and `degraded` ones something. */
  state: 'complete' | 'degraded' | 'lacking';
  /** Reports whatever it leaves out. */
  build(report: Report): Promise<Product[]>;
}

function withoutCopies<Kind extends Piece>(pieces: Kind[]) {
  const firsts = new Map<string, Kind>();
  const copies: string[] = [];
  for (const piece of pieces) {
    const first = firsts.get(piece.id);
    if (first === undefined) firsts.set(piece.id, piece);
    else copies.push(`${piece.place.label} is a copy of ${first.place.label}`);
  }
  return { distinct: [...firsts.values()], copies };
}

/**
 * Clones and snapshots of a guest carry its ids, so an id does not prove that two disks belong together. Other disks are
 * therefore used only if the own one is not enough, and only if there is no choice among them.
 */
export function choosePieces<Kind extends Piece>(
  claimants: Kind[],
  areEnough: (pieces: Kind[]) => boolean,
): { chosen: Kind[]; problems: string[] } {
  const own = withoutCopies(claimants.filter(({ place }) => place.isOwn));
  const problems = own.copies.map((copy) => `${copy}, and is left out`);
  if (own.distinct.length > 0 && areEnough(own.distinct)) return { chosen: own.distinct, problems };
  const all = withoutCopies([...own.distinct, ...claimants.filter(({ place }) => !place.isOwn)]);
  if (all.copies.length === 0) return { chosen: all.distinct, problems };
  problems.push(`${all.copies[0]}, so nothing tells which disks belong together. Name the disks of one guest only`);
  return { chosen: own.distinct, problems };
}
