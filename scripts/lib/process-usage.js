import { readdirSync, readFileSync } from 'node:fs';

export const descriptorCount = (pid) => readdirSync(`/proc/${pid}/fd`).length;

/** `field` is VmRSS for now, or VmHWM for the peak. */
export function residentBytes(pid, field = 'VmRSS') {
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024;
}
