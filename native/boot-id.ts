import { readFileSync } from 'node:fs';

let id: string | undefined;

/** Differs between hosts, and after every reboot. */
export function bootId(): string {
  id ??= readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  return id;
}
