import { readdirSync, readFileSync } from 'node:fs';

export const descriptorCount = (pid) => readdirSync(`/proc/${pid}/fd`).length;

/** `field` is VmRSS for now, or VmHWM for the peak. */
export function residentBytes(pid, field = 'VmRSS') {
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024;
}

/** What it has taken in with `read`, as librados does from its sockets. Blockgate's own sockets use `recv`. */
export const receivedBytes = (pid) => Number(/rchar: (\d+)/.exec(readFileSync(`/proc/${pid}/io`, 'utf8'))[1]);
