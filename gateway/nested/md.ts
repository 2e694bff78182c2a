/** The software RAID arrays inside disks, read from their superblocks so that the host's md never sees them. */
import { BlockgateError, Errno } from '../../native/errors.js';
import type { BlockDevice } from '../device.js';
import { type Report, reportTo } from '../layout/on-disk.js';
import { type Assembly, choosePieces, type Piece } from './assembly.js';
import { stripedArray } from './md/striped-array.js';
import { corruptSuperblock, Level, type Superblock } from './md/superblock.js';
import { WindowDevice } from './window-device.js';

export interface Member extends Piece {
  superblock: Superblock;
}

const LEVEL_NAMES: Record<number, string> = { [-1]: 'linear', [-4]: 'multipath', [-5]: 'faulty' };
/** A crash can come between the writes of two members' superblocks. */
const TOLERATED_LAG_EVENTS = 1;

const byEvents = (members: Member[]) => members.toSorted((a, b) => b.superblock.events - a.superblock.events);
const shapeOf = ({ level, memberCount, chunkBytes, layout, usedBytes }: Superblock) =>
  [level, memberCount, chunkBytes, layout, level === Level.MIRRORED && usedBytes].join();

/** The members whose data counts, one for each role that has any, in the order of their roles. */
function trustedOf(members: Member[], report: Report = () => {}): Member[] {
  const sorted = byEvents(members);
  const trusted: Member[] = [];
  const objectionTo = (superblock: Superblock) => {
    const newest = (sorted[0] as Member).superblock;
    const best = trusted[0]?.superblock ?? superblock;
    const lagsBehindMirror = superblock.level === Level.MIRRORED && superblock.events < best.events;
    if (lagsBehindMirror || superblock.events < newest.events - TOLERATED_LAG_EVENTS)
      return `is stale, with ${superblock.events} of ${newest.events} events`;
    if (shapeOf(superblock) !== shapeOf(best)) return 'describes the array differently';
    return trusted.some((other) => other.superblock.role === superblock.role) ? "claims another's role" : undefined;
  };
  for (const member of sorted) {
    const objection = member.superblock.defect ?? objectionTo(member.superblock);
    if (objection === undefined) trusted.push(member);
    else report(`its member ${member.place.label} ${objection}, and is not used`);
  }
  return trusted.sort((a, b) => a.superblock.role - b.superblock.role);
}

function areAll(members: Member[]): boolean {
  const trusted = trustedOf(members);
  return trusted.length === trusted[0]?.superblock.memberCount;
}

function dataOf({ place, superblock }: Member, lengthBytes: number, report: Report): WindowDevice {
  const data = new WindowDevice(place.device, superblock.data.offset, lengthBytes);
  if (data.missingBytes > 0)
    report(`its member ${place.label} is cut short: ${data.missingBytes} bytes cannot be read`);
  return data;
}

function preferredOf(trusted: Member[]): Member {
  const whole = trusted.filter(
    ({ place, superblock }) =>
      new WindowDevice(place.device, superblock.data.offset, superblock.usedBytes).missingBytes === 0,
  );
  // Until a resync ends, the kernel too believes the first.
  const own = whole.find(({ place, superblock }) => place.isOwn && superblock.isClean);
  return own ?? whole[0] ?? (trusted[0] as Member);
}

function mirrorOf(trusted: Member[], report: Report): BlockDevice {
  const member = preferredOf(trusted);
  const { usedBytes, data, memberCount } = member.superblock;
  if (usedBytes === 0 || usedBytes > data.length) throw corruptSuperblock('the array has an impossible size');
  if (trusted.length < memberCount)
    report(`it is read from ${trusted.length} of its ${memberCount} members, and one that is absent could be newer`);
  if (!member.superblock.isClean && memberCount > 1)
    report(`it was in use or being synchronised, so its members may differ; ${member.place.label} is read`);
  return dataOf(member, usedBytes, report);
}

function deviceOf(members: Member[], report: Report): BlockDevice {
  const { level } = (byEvents(members)[0] as Member).superblock;
  if (level !== Level.STRIPED && level !== Level.MIRRORED) {
    const cause = `its level is ${LEVEL_NAMES[level] ?? `RAID ${level}`}, and only RAID 0 and RAID 1 are read`;
    throw new BlockgateError(Errno.ENOTSUP, cause, 'Assemble a copy of the array with mdadm');
  }
  const trusted = trustedOf(members, report);
  const superblock = trusted[0]?.superblock;
  if (superblock?.level !== level) throw new BlockgateError(Errno.ENODEV, 'none of its members here can be trusted');
  if (level === Level.MIRRORED) return mirrorOf(trusted, report);
  if (trusted.length < superblock.memberCount) {
    const cause = `it is a RAID 0, and has only ${trusted.length} of its ${superblock.memberCount} members`;
    throw new BlockgateError(Errno.ENODEV, cause, 'Name all of its disks in one `mount` or `browse`');
  }
  const areas = trusted.map((member) => dataOf(member, member.superblock.data.length, report));
  return stripedArray(areas, superblock);
}

function assemblyOf(id: string, claimants: Member[]): Assembly {
  const { chosen, problems } = choosePieces(claimants, areAll);
  const { arrayName, level } = (byEvents(chosen)[0] ?? (claimants[0] as Member)).superblock;
  return {
    kind: 'array',
    id,
    name: /^\w[\w+.-]*$/.test(arrayName) ? arrayName : id,
    claimants,
    chosen,
    state: areAll(chosen) ? 'complete' : level === Level.MIRRORED ? 'degraded' : 'lacking',
    async build(report) {
      for (const problem of problems) report(problem);
      try {
        return chosen.length === 0 ? [] : [{ device: deviceOf(chosen, report) }];
      } catch (error) {
        reportTo((reason) => report(`it is left out: ${reason}`))(error);
        return [];
      }
    },
  };
}

export function arraysOf(members: readonly Member[]): Assembly[] {
  const ids = new Set(members.map(({ superblock }) => superblock.arrayId));
  return [...ids].map((id) =>
    assemblyOf(
      id,
      members.filter(({ superblock }) => superblock.arrayId === id),
    ),
  );
}
