/** What the parsers of on-disk structures share. */
import { BlockgateError, Errno } from '../../native/errors.js';

export const SECTOR_BYTES = 512;

/** The bytes could be read, but make no sense. */
export class CorruptionError extends BlockgateError {
  constructor(
    subject: string,
    readonly flaw: string,
    remedy?: string,
  ) {
    super(Errno.EBADMSG, `${subject} is corrupt: ${flaw}`, remedy);
  }
}

/** Takes one line on what is left out or in doubt, and why. */
export type Report = (problem: string) => void;

/** For `catch`: reports what is wrong with the disk, so that it hides nothing else. A bug is thrown on. */
export function reportTo(report: Report): (error: unknown) => undefined {
  return (error) => {
    if (!(error instanceof BlockgateError)) throw error;
    report(error.message);
    return undefined;
  };
}

/** Inexact beyond 2^53, where it fails every check against the size of a device. */
export function uint64At(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64LE(at));
}

export function hasTextAt(bytes: Buffer, at: number, text: string): boolean {
  return bytes.toString('latin1', at, at + text.length) === text;
}
