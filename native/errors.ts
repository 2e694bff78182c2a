import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';

export const Errno = { ...constants.errno, EUSERS: 87, ESHUTDOWN: 108 } as const;

/** A failure that the user can act on. Its message is one line: the cause, then the remedy. */
export class BlockgateError extends Error {
  override readonly name = 'BlockgateError';
  readonly errno: number;
  /** The message without its remedy. */
  readonly reason: string;

  constructor(errno: number, cause: string, remedy?: string) {
    super(remedy === undefined ? cause : `${cause}. ${remedy}`);
    this.errno = errno;
    this.reason = cause;
  }
}

export function describeErrno(errno: number): string {
  const [name, text] = getSystemErrorMap().get(-errno) ?? [`errno ${errno}`, 'system error'];
  return `${text} (${name})`;
}

export function systemError(errno: number, action: string, remedy?: string): BlockgateError {
  return new BlockgateError(errno, `cannot ${action}: ${describeErrno(errno)}`, remedy);
}

/** The positive errno behind one of our errors or one of Node's; EIO for anything else. */
export function errnoOf(error: unknown): number {
  const errno = (error as { errno?: unknown } | undefined)?.errno;
  return typeof errno === 'number' && errno !== 0 ? Math.abs(errno) : Errno.EIO;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
