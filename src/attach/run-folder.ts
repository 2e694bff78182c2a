/** What the processes that deal with a device tell each other. It lasts as long as the device can: until a reboot. */
import {
  accessSync,
  closeSync,
  constants,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { Errno, errnoOf, systemError } from '../../native/errors.js';
import { isLockedByAnother, tryLockByte } from '../../native/file-lock.js';

/** What `attach` last said about its device. */
export interface DeviceRecord {
  version: 1;
  pid: number;
  targets: string[];
  state: 'connected' | 'stalled' | 'reconnecting';
  /** When that state began. */
  since: string;
  /** The target in use. */
  server?: string | undefined;
  /** Whether the device's I/O passes through the process. */
  needsProcess?: boolean | undefined;
  /** Why each of the other targets will not do. */
  problems: string[];
  reconnections: number;
  /** What `tcpSocketName` says of the socket that the kernel has. */
  socketName?: string | undefined;
}

/** A younger file may belong to a device in the making. */
const LEFTOVER_AGE_MS = 60_000;

/** Files go by the token of a device's terms. The folder is in memory, so these calls never wait for a disk. */
export class RunFolder {
  constructor(readonly path = '/run/blockgate-attach') {}

  #fileOf(token: string, kind: 'lock' | 'json' | 'detached'): string {
    return join(this.path, `${token}.${kind}`);
  }

  #change<Result>(change: () => Result): Result {
    try {
      return change();
    } catch (error) {
      const remedy = errnoOf(error) === Errno.EACCES ? 'Run it as root' : 'Make room there, or mount /run for writing';
      throw systemError(errnoOf(error), `write to ${this.path}`, remedy);
    }
  }

  #textOf(file: string): string | undefined {
    try {
      return readFileSync(file, 'utf8');
    } catch {
      return undefined;
    }
  }

  create(): void {
    this.#change(() => {
      mkdirSync(this.path, { recursive: true, mode: 0o700 });
      accessSync(this.path, constants.W_OK);
    });
  }

  /** Removes the files of all devices but those with these tokens. */
  sweep(tokens: string[]): void {
    for (const name of readdirSync(this.path)) {
      const token = /^([\da-f]+)\.(lock|json|detached)/.exec(name)?.[1];
      if (token === undefined || tokens.includes(token) || this.isClaimed(token)) continue;
      const file = join(this.path, name);
      const changedAtMs = statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;
      if (Date.now() - changedAtMs > LEFTOVER_AGE_MS) rmSync(file, { force: true });
    }
  }

  /** Makes this process the device's keeper, and returns the function that ends that. Undefined if it has one. */
  claim(token: string): (() => void) | undefined {
    const fd = this.#change(() => openSync(this.#fileOf(token, 'lock'), 'a', 0o600));
    if (tryLockByte(fd, 0n, 'exclusive')) return () => closeSync(fd);
    closeSync(fd);
    return undefined;
  }

  isClaimed(token: string): boolean {
    if (this.#textOf(this.#fileOf(token, 'lock')) === undefined) return false;
    const fd = this.#change(() => openSync(this.#fileOf(token, 'lock'), 'a', 0o600));
    try {
      return isLockedByAnother(fd);
    } finally {
      closeSync(fd);
    }
  }

  write(token: string, record: DeviceRecord): void {
    const file = this.#fileOf(token, 'json');
    this.#change(() => {
      writeFileSync(`${file}.new`, JSON.stringify(record));
      renameSync(`${file}.new`, file);
    });
  }

  read(token: string): DeviceRecord | undefined {
    const record = JSON.parse(this.#textOf(this.#fileOf(token, 'json')) ?? '{}');
    return record.version === 1 ? record : undefined;
  }

  /** The kernel shows no difference between a device that was disconnected while open, and one that waits. */
  markDetached(token: string): void {
    this.create();
    this.#change(() => writeFileSync(this.#fileOf(token, 'detached'), ''));
  }

  isDetached(token: string): boolean {
    return this.#textOf(this.#fileOf(token, 'detached')) !== undefined;
  }
}
