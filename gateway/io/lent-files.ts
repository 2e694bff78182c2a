import type { Address } from '../../native/ffi.js';

/**
 * The files of this thread whose cached pages may be sent without a copy. A reply names one by a ticket that is never
 * given out again: it may wait for a slow client until the file is closed and its descriptor means another.
 */
export interface LentFile {
  readonly fd: number;
  /** Whether the range can be sent without waiting for the disk. */
  isCached(offset: number, length: number): boolean;
  /** That also brings the range into the kernel's cache. */
  read(offset: number, length: number, address: Address): Promise<void>;
}

const files = new Map<number, LentFile>();
let lastTicket = 0;

export const lentFiles = {
  add(file: LentFile): number {
    files.set(++lastTicket, file);
    return lastTicket;
  },
  get: (ticket: number): LentFile | undefined => files.get(ticket),
  remove: (ticket: number): void => void files.delete(ticket),
};
