/**
 * Names for what exists only while a process works on it. Each tells who made it, so that what a killed
 * process left behind can be told from what a living one needs.
 */
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { bootId } from '../../native/boot-id.js';
import { Errno, errnoOf } from '../../native/errors.js';

const TEMPORARY_NAME = /(?:^|\/)blockgate-tmp-([0-9a-f]{8})-([0-9a-f]{8})-([1-9]\d{0,6})-[0-9a-f]{8}$/;

function digestOf(...facts: (() => string)[]): string {
  const hash = createHash('sha256');
  for (const fact of facts) {
    try {
      hash.update(fact());
    } catch {
      // A container may lack the file; the other facts still tell hosts apart.
    }
  }
  return hash.digest('hex').slice(0, 8);
}

const fileText = (path: string) => () => readFileSync(path, 'utf8');
/** With its line end, as in the names that are stored. */
const bootIdLine = () => `${bootId()}\n`;
/** Stands for all the processes whose ids mean the same as ours. */
const ownHost = () => digestOf(hostname, fileText('/etc/machine-id'), () => readlinkSync('/proc/self/ns/pid'));
const ownBoot = () => digestOf(bootIdLine);

/** A name that every backend allows. */
export function temporaryName(): string {
  return `blockgate-tmp-${ownHost()}-${ownBoot()}-${process.pid}-${randomBytes(4).toString('hex')}`;
}

export function isTemporary(name: string | undefined): boolean {
  return name !== undefined && TEMPORARY_NAME.test(name);
}

/** Whether the name is temporary and its maker is certain to be dead. */
export function isAbandoned(name: string): boolean {
  const [, host, boot, pid] = TEMPORARY_NAME.exec(name) ?? [];
  if (host === undefined || host !== ownHost()) return false;
  if (boot !== ownBoot()) return true;
  try {
    process.kill(Number(pid), 0);
    return false;
  } catch (error) {
    return errnoOf(error) === Errno.ESRCH;
  }
}
