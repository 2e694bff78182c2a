import { withDeadline } from '../../gateway/deadline.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';

export type HealthStatus = 'ok' | 'warn' | 'error';

export interface Health {
  status: HealthStatus;
  /** Empty if all is well. */
  reasons: string[];
}

export interface Finding {
  status: Exclude<HealthStatus, 'ok'>;
  reason: string;
}

const HEALTH_TIMEOUT_MS = 20_000;
const NEARLY_FULL_PERCENT = 90;

/** The worst of what `examine` finds. If it fails or stalls, that is the finding. */
export async function healthFrom(label: string, examine: () => Promise<Finding[]>): Promise<Health> {
  const stalled = () => new BlockgateError(Errno.ETIMEDOUT, `${label} does not answer`);
  const findings = await withDeadline(examine(), HEALTH_TIMEOUT_MS, stalled).catch((error): Finding[] => [
    { status: 'error', reason: messageOf(error) },
  ]);
  const status = findings.some((each) => each.status === 'error') ? 'error' : findings.length > 0 ? 'warn' : 'ok';
  return { status, reasons: findings.map(({ reason }) => reason) };
}

export function fullness(what: string, usedPercent: number, remedy: string): Finding[] {
  if (usedPercent >= 100) return [{ status: 'error', reason: `${what} is full. ${remedy}` }];
  if (usedPercent >= NEARLY_FULL_PERCENT)
    return [{ status: 'warn', reason: `${what} is ${Math.floor(usedPercent)}% full` }];
  return [];
}
