/** Looks into a disk, and into whatever is found there: partitions, arrays and logical volumes, in any order. */
import { Errno, errnoOf } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';
import type { BlockDevice } from '../device.js';
import { type Report, reportTo } from '../layout/on-disk.js';
import { type Partition, readPartitions } from '../layout/partitions.js';
import { contentsName, foreignLabelName, readStart } from '../layout/signatures.js';
import type { Assembly, Piece, Place } from './assembly.js';
import { findPhysicalPiece, groupsOf, type PhysicalPiece } from './lvm.js';
import { findSuperblock } from './md/find-superblock.js';
import { arraysOf, type Member } from './md.js';
import { PLAIN_TEXT, pathOfPart, type VolumePart, WHOLE_DISK } from './parts.js';
import { WindowDevice } from './window-device.js';

/** A guest can write anything into its disk, so the work has bounds. */
const MAX_DEPTH = 8;
const MAX_PARTS = 8192;
const MAX_EXAMINED = 1024;
const MAX_PENDING_PIECES = 256;
const MAX_PROBLEMS = 1024;
const MAX_METADATA_BYTES = 64 * MIB;
/** What is complete goes first, since it may hold the pieces that others lack. */
const STATES_IN_ORDER: Assembly['state'][] = ['complete', 'degraded', 'lacking'];

export interface Disk {
  /** What messages about another disk call it. */
  name: string;
  device: BlockDevice;
}

/** The plain text of a LUKS volume, which needs no closing. Undefined where nothing is to be unlocked. */
export type Unlock = (volume: BlockDevice, label: string) => Promise<BlockDevice | undefined>;

export interface FoundPart {
  part: VolumePart;
  /** Read-only. It needs no closing. */
  device: BlockDevice;
  sharedId: string | undefined;
}

interface Site extends Place {
  path: string;
  /** What its table says of it, if it is a partition. */
  partition?: Partition;
}

export class Survey {
  /** Of the first disk, by path. */
  readonly parts = new Map<string, FoundPart>();
  /** Why something that seems to be there is left out, or is in doubt. */
  readonly problems = new Set<string>();
  /** The paths of members of arrays, and of what has been unlocked. Whatever they seem to hold is another part's. */
  readonly memberPaths = new Set<string>();
  /** The paths of partitioned things, and of physical volumes. */
  readonly containerPaths = new Set<string>();
  /** The paths of LUKS volumes that no passphrase has unlocked. */
  readonly lockedPaths = new Set<string>();
  /** Whether an array or a group lacks a piece that another disk could have. */
  needsOtherDisks = false;
  readonly #waiting: Site[];
  readonly #namesakeCounts = new Map<string, number>();
  #members: Member[] = [];
  #physicalPieces: PhysicalPiece[] = [];
  #partCount = 0;
  #examinedCount = 0;
  #metadataBytes = 0;

  /** Describes the first of `disks`; the others only lend it pieces. It stops early once it has `wantedPath`. */
  static async of(disks: readonly Disk[], wantedPath = '', unlock?: Unlock): Promise<Survey> {
    const survey = new Survey(disks, unlock);
    while (!survey.parts.has(wantedPath) && (await survey.#step()));
    return survey;
  }

  private constructor(
    disks: readonly Disk[],
    private readonly unlock: Unlock | undefined,
  ) {
    this.#waiting = disks.map(({ name, device }, index) => ({
      path: WHOLE_DISK,
      label: index === 0 ? WHOLE_DISK : `${name}/${WHOLE_DISK}`,
      device,
      isOwn: index === 0,
      depth: 0,
    }));
  }

  #note(problem: string): void {
    this.problems.add(this.problems.size < MAX_PROBLEMS ? problem : 'there are more problems than can be listed');
  }

  /** What concerns only other disks is left to their own surveys. */
  #reportOn({ label, isOwn }: Pick<Place, 'label' | 'isOwn'>): Report {
    return (problem) => isOwn && this.#note(`${label}: ${problem}`);
  }

  /** False once nothing is left to do. */
  async #step(): Promise<boolean> {
    const site = this.#waiting.shift();
    if (site !== undefined) {
      await this.#examine(site).catch(reportTo(this.#reportOn(site)));
      return true;
    }
    const rank = ({ state }: Assembly) => STATES_IN_ORDER.indexOf(state);
    const [next] = [...arraysOf(this.#members), ...groupsOf(this.#physicalPieces)].sort((a, b) => rank(a) - rank(b));
    if (next !== undefined) {
      await this.#assemble(next);
      return true;
    }
    for (const { place } of this.#physicalPieces) {
      this.needsOtherDisks ||= place.isOwn;
      this.#reportOn(place)('it is an LVM physical volume, but no metadata here gives it a volume group');
    }
    return false;
  }

  get #isSpent(): boolean {
    const pieceCount = this.#members.length + this.#physicalPieces.length;
    return (
      this.#examinedCount >= MAX_EXAMINED ||
      pieceCount >= MAX_PENDING_PIECES ||
      this.#metadataBytes > MAX_METADATA_BYTES
    );
  }

  async #examine(site: Site): Promise<void> {
    const { device, partition, depth } = site;
    const report = this.#reportOn(site);
    if (depth >= MAX_DEPTH) return report('it is nested too deeply to be looked into');
    if (this.#isSpent) return report('it is not looked into, since there is too much else');
    this.#examinedCount++;
    if (await this.#takeAsMember(site)) return;
    if (partition?.hasRaidType)
      report('it has the type of a member of an array, but no superblock, and is read as it is');

    const piece = await findPhysicalPiece(site, report).catch(reportTo(report));
    if (piece !== undefined) this.#physicalPieces.push(piece);
    this.#metadataBytes += piece?.metadataBytes ?? 0;
    if (site.isOwn && piece !== undefined) this.containerPaths.add(site.path);

    const start = await readStart(device);
    if (contentsName(start) === 'LUKS' && (await this.#takeAsEncrypted(site))) return;
    const isKnown = piece !== undefined || contentsName(start) !== undefined;
    const partitions = isKnown && partition !== undefined ? [] : await readPartitions(device, report);
    for (const each of partitions) this.#addPartition(site, each);
    if (site.isOwn && partitions.length > 0) this.containerPaths.add(site.path);
    if (isKnown || partitions.length > 0) return;

    const label = foreignLabelName(start);
    if (label !== undefined) report(`it has a disk label of the kind ${label}, and only MBR and GPT are read`);
    else if (depth > 0 || start.some((byte) => byte !== 0))
      report('it holds no filesystem, partition table or label that Blockgate recognises');
  }

  /** True for a member of an array, usable or not. */
  async #takeAsMember(site: Site): Promise<boolean> {
    const report = this.#reportOn(site);
    const isCutShort = site.device instanceof WindowDevice && site.device.missingBytes > 0;
    try {
      const superblock = await findSuperblock(site.device, report);
      if (superblock !== undefined) this.#members.push({ place: site, id: superblock.memberId, superblock });
      else if (isCutShort && site.partition?.hasRaidType)
        report('it is a member of an array, and its superblock is cut off');
      else return false;
    } catch (error) {
      reportTo(report)(error);
    }
    if (site.isOwn) this.memberPaths.add(site.path);
    return true;
  }

  /** True unless it is to be taken as it is. */
  async #takeAsEncrypted(site: Site): Promise<boolean> {
    const { path, label, isOwn, depth, sharedId } = site;
    const device = await this.unlock?.(site.device, label).catch((error) => {
      if (isOwn && errnoOf(error) === Errno.EACCES) this.lockedPaths.add(path);
      else reportTo(this.#reportOn(site))(error);
      return undefined;
    });
    if (device === undefined) return false;
    if (isOwn) this.memberPaths.add(path);
    const names = { path: path + PLAIN_TEXT, label: label + PLAIN_TEXT, sharedId: sharedId && sharedId + PLAIN_TEXT };
    const plain = { ...names, device, isOwn, depth: depth + 1 };
    if (this.#add({ kind: 'plain-text', path: plain.path, length: device.sizeBytes }, plain)) this.#waiting.push(plain);
    return true;
  }

  /** False if there is no room for it. */
  #add(part: VolumePart, { device, isOwn, sharedId }: Place): boolean {
    if (++this.#partCount > MAX_PARTS) this.#note(`only the first ${MAX_PARTS} parts are shown`);
    else if (isOwn) this.parts.set(pathOfPart(part), { part, device, sharedId });
    return this.#partCount <= MAX_PARTS;
  }

  #addPartition(parent: Site, partition: Partition): void {
    const { number, offset, length, isFlawed } = partition;
    // No name that LVM allows, and none that an array gets here, has a tilde.
    const below = (name: string) =>
      `${parent.depth === 0 ? name.slice(0, -WHOLE_DISK.length) : `${name}~`}partitions/${number}`;
    const site: Site = {
      path: below(parent.path),
      label: below(parent.label),
      device: new WindowDevice(parent.device, offset, length),
      isOwn: parent.isOwn,
      depth: parent.depth + 1,
      sharedId: parent.sharedId && below(parent.sharedId),
      partition,
    };
    const part: VolumePart =
      parent.depth === 0
        ? { kind: 'partition', number, offset, length, ...(isFlawed && { isFlawed }) }
        : { kind: 'inner-partition', path: site.path, length };
    // One that includes the table, as on a hybrid ISO, would only show its parent again.
    if (this.#add(part, site) && offset > 0) this.#waiting.push(site);
  }

  #uniqueName({ kind, name }: Assembly): string {
    const count = (this.#namesakeCounts.get(`${kind}/${name}`) ?? 0) + 1;
    this.#namesakeCounts.set(`${kind}/${name}`, count);
    return count === 1 ? name : `${name}~${count}`;
  }

  async #assemble(assembly: Assembly): Promise<void> {
    const { kind, id, claimants, chosen, state } = assembly;
    const isUnclaimed = (piece: Piece) => !claimants.includes(piece);
    this.#members = this.#members.filter(isUnclaimed);
    this.#physicalPieces = this.#physicalPieces.filter(isUnclaimed);
    const isOwn = chosen.some(({ place }) => place.isOwn);
    const isShared = chosen.some(({ place }) => !place.isOwn || place.sharedId !== undefined);
    const depth = Math.max(0, ...chosen.map(({ place }) => place.depth)) + 1;
    this.needsOtherDisks ||= isOwn && state !== 'complete';
    const ownName = isOwn ? this.#uniqueName(assembly) : assembly.name;
    const label = `${kind === 'array' ? 'md' : 'lvm'}/${ownName}`;
    for (const { name, device } of await assembly.build(this.#reportOn({ label, isOwn }))) {
      const length = device.sizeBytes;
      const part: VolumePart =
        name === undefined
          ? { kind: 'array', path: label, length }
          : { kind: 'logical-volume', group: ownName, name, length };
      const path = pathOfPart(part);
      const site = { path, label: path, device, isOwn, depth, sharedId: isShared ? `${id}/${name ?? ''}` : undefined };
      if (this.#add(part, site)) this.#waiting.push(site);
    }
  }
}
