/** The rule of `single-writer`: one host or identity writes a volume, under whichever name. */
import { isDeepStrictEqual } from 'node:util';
import type { Export } from './catalog.js';
import type { OpenVolume } from './open-volume.js';

export interface Assignment {
  served: Export;
  volume: OpenVolume;
  readOnly: boolean;
}

export interface Contender {
  readonly writerName: string;
  readonly assignment: Assignment | undefined;
}

/** The place of a volume's one writer. */
export interface Seat {
  source: string;
  writerName: string;
}

/** How long a writer that has to reconnect, as one with TLS must at a handover, keeps its place. */
const SEAT_KEPT_MS = 10_000;

/** A lost volume writes nothing any more, and an overlay keeps its writes to itself. */
function writeToSameDisk(one: OpenVolume, other: OpenVolume): boolean {
  const reachesDisk = ({ isLost, plan }: OpenVolume) => !isLost && !plan.hasOverlay;
  return (
    one === other || (reachesDisk(one) && reachesDisk(other) && isDeepStrictEqual(one.plan.source, other.plan.source))
  );
}

/** Whether the two write the same volume, where only one may. */
export function areRivals({ writerName, assignment: own }: Contender, other: Contender): boolean {
  const theirs = other.assignment;
  if (!own || !theirs || own.readOnly || theirs.readOnly || other.writerName === writerName) return false;
  const isExclusive = own.served.config.singleWriter || theirs.served.config.singleWriter;
  return isExclusive && writeToSameDisk(own.volume, theirs.volume);
}

/** Undefined unless it is the one writer of its export. */
export function seatOf({ writerName, assignment }: Contender): Seat | undefined {
  if (!assignment?.served.config.singleWriter || assignment.readOnly) return undefined;
  return { source: assignment.volume.label, writerName };
}

/** The places of writers that are expected back. */
export class KeptSeats {
  #seats: Seat[] = [];
  #keptUntilMs = 0;

  keep(seats: Seat[]): void {
    this.#seats = seats;
    this.#keptUntilMs = performance.now() + SEAT_KEPT_MS;
  }

  /** Another writer for whom the contender's volume is kept, if there is one. */
  rivalOf(contender: Contender): Seat | undefined {
    const wanted = performance.now() < this.#keptUntilMs ? seatOf(contender) : undefined;
    return this.#seats.find(({ source, writerName }) => source === wanted?.source && writerName !== wanted.writerName);
  }
}
