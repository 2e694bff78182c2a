/** The traffic light, and what the gateway can tell by itself. */

import { X509Certificate } from 'node:crypto';
import { logTrouble } from '../log/standard-error.js';
import type { Finding, HealthStatus } from '../pools/health.js';
import type { OpenVolume } from '../serve/open-volume.js';
import { describeStall, type Stall } from '../serve/volume-watch.js';
import type { ExportReport, GatewayReport } from './report.js';

export const SEVERITIES: readonly HealthStatus[] = ['ok', 'warn', 'error'];

const EXPIRY_NOTICE_MS = 14 * 86_400_000;
/** By default the kernel's NBD client gives up after this long, and so does a guest's SCSI driver. */
const FATAL_STALL_S = 30;
const BLOCKED_LOG_MS = 5000;
const RECENT_LOSS_MS = 60_000;

export interface Verdict {
  status: HealthStatus;
  /** The worst first. */
  reasons: Finding[];
}

export function verdictOf(findings: Finding[]): Verdict {
  const worstFirst = findings.toSorted((a, b) => SEVERITIES.indexOf(b.status) - SEVERITIES.indexOf(a.status));
  // Pools of one cluster all report what is wrong with it.
  const reasons = worstFirst.filter(
    (each, index) => worstFirst.findIndex(({ reason }) => reason === each.reason) === index,
  );
  return { status: reasons[0]?.status ?? 'ok', reasons };
}

function stallFinding(name: string, stall: Stall): Finding {
  const status = stall.seconds < FATAL_STALL_S ? 'warn' : 'error';
  return { status, reason: `the export "${name}" is stalled: ${describeStall(stall)}` };
}

function exportFindings({ name, state, reason, hasRecentErrors, stall, cache }: ExportReport): Finding[] {
  const findings: Finding[] = [];
  const add = (status: Finding['status'], text: string) =>
    findings.push({ status, reason: `the export "${name}" ${text}` });
  if (state === 'failed') add('error', `has failed: ${reason}`);
  if (state === 'standby') add('warn', `is standing by: ${reason}`);
  if (state === 'opening') add('warn', 'is being opened');
  if (stall) findings.push(stallFinding(name, stall));
  if (cache.lostBytes > 0) add('error', 'may have lost writes; its next flush will fail');
  if (hasRecentErrors) add('warn', 'has answered requests with errors in the last minute');
  return findings;
}

export function gatewayFindings({ exports, clients, maxConnections, isStopping }: GatewayReport): Finding[] {
  const findings = exports.flatMap(exportFindings);
  if (isStopping) findings.push({ status: 'warn', reason: 'the gateway is stopping' });
  if (clients.length >= maxConnections)
    findings.push({ status: 'warn', reason: `all ${maxConnections} connections are taken` });
  return findings;
}

/** For the exports that a reload has removed, and whose last requests still wait. */
export function leftoverFindings(stalls: ReadonlyMap<string, Stall>, { exports }: GatewayReport): Finding[] {
  return [...stalls].flatMap(([name, stall]) =>
    exports.some((each) => each.name === name) ? [] : stallFinding(name, stall),
  );
}

export function displacementFinding({ label }: OpenVolume): Finding {
  const reason = `${label} has been renamed, removed or replaced, and its earlier clients still have the old volume`;
  return { status: 'warn', reason: `${reason}. Have them reconnect` };
}

export function logFindings(): Finding[] {
  const { lostLines, lastLossAtMs, blockedMs } = logTrouble();
  const remedy = 'Check what reads standard error';
  if (performance.now() - lastLossAtMs < RECENT_LOSS_MS)
    return [{ status: 'warn', reason: `the log has lost ${lostLines} lines. ${remedy}` }];
  if (blockedMs < BLOCKED_LOG_MS) return [];
  return [{ status: 'warn', reason: `the log has taken no line for ${Math.floor(blockedMs / 1000)} s. ${remedy}` }];
}

/** `certificate` is the one in use, as DER. */
export function expiryFindings(certificate: Buffer | undefined): Finding[] {
  if (certificate === undefined) return [];
  const expiry = new Date(new X509Certificate(certificate).validTo);
  const leftMs = expiry.getTime() - Date.now();
  if (leftMs > EXPIRY_NOTICE_MS) return [];
  const [status, verb] = leftMs > 0 ? (['warn', 'expires'] as const) : (['error', 'expired'] as const);
  return [{ status, reason: `server-cert.pem ${verb} at ${expiry.toISOString()}. Renew it and reload` }];
}
