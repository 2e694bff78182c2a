import { accessSync, constants, statSync } from 'node:fs';
import { join } from 'node:path';
import { withDeadline } from '../../gateway/deadline.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';

/** Longer than the bound on a single call, whose own error says more. */
const PATIENCE_MS = 20_000;

/** `info` is something absent that this host shows no sign of needing. Only `error` fails the examination. */
export type CheckStatus = 'ok' | 'info' | 'warn' | 'error';

export interface Check {
  subject: string;
  status: CheckStatus;
  detail: string;
  remedy?: string | undefined;
}

export const passed = (subject: string, detail: string): Check => ({ subject, status: 'ok', detail });

/** Passes with what `examine` says. If that throws, the check gets `status`, and the error's cause and remedy. */
export async function attempt(
  subject: string,
  status: CheckStatus,
  examine: () => string | Promise<string>,
): Promise<Check> {
  const tooSlow = () =>
    new BlockgateError(Errno.ETIMEDOUT, `no answer within ${PATIENCE_MS / 1000} s`, 'Check the storage behind it');
  try {
    return passed(subject, await withDeadline(Promise.resolve(examine()), PATIENCE_MS, tooSlow));
  } catch (error) {
    const [, detail = messageOf(error), remedy] = /^(.*)\. ([A-Z].*)$/s.exec(messageOf(error)) ?? [];
    // Whatever the host needs, something that it has is stalled.
    const isStalled = errnoOf(error) === Errno.ETIMEDOUT;
    return { subject, status: isStalled && status === 'info' ? 'warn' : status, detail, remedy };
  }
}

function isInstalled(program: string): boolean {
  return [...(process.env.PATH ?? '').split(':'), '/usr/sbin', '/sbin'].some((folder) => {
    try {
      accessSync(join(folder, program), constants.X_OK);
      return statSync(join(folder, program)).isFile();
    } catch {
      return false;
    }
  });
}

/** `purpose` completes the sentence "needed for ...". */
export function checkPrograms(
  subject: string,
  programs: string[],
  ifMissing: { status: CheckStatus; purpose: string; debianPackage: string },
): Check {
  const missing = programs.filter((program) => !isInstalled(program));
  if (missing.length === 0) return passed(subject, `found ${programs.join(', ')}`);
  const { status, purpose, debianPackage } = ifMissing;
  const remedy = `Install the package (Debian: apt-get install ${debianPackage})`;
  return { subject, status, detail: `no ${missing.join(', ')}; needed for ${purpose}`, remedy };
}
