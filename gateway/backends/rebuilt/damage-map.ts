import { constants } from 'node:fs';
import { access, appendFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { errnoOf, systemError } from '../../../native/errors.js';
import type { Range } from '../../device.js';
import { log } from '../../log.js';
import { clipRanges, mergeRanges } from '../../ranges.js';

export interface Damage extends Range {
  object: string;
  error: string;
}

function onDisk(path: string, call: () => Promise<void>): Promise<void> {
  const action = `write the damage map ${path}`;
  return BlockingCalls.of(path).promptly(action, () =>
    call().catch((error) => Promise.reject(systemError(errnoOf(error), action, 'Put it elsewhere with --damage-map'))),
  );
}

/** The ranges that salvage replaced with zeroes: a file of JSON lines, made at the first, and only added to. */
export class DamageMap {
  readonly #recordedByObject = new Map<string, Range[]>();
  #lastAppend: Promise<unknown> = Promise.resolve();

  private constructor(
    private readonly path: string,
    private readonly source: string,
  ) {}

  static async open(path: string, source: string): Promise<DamageMap> {
    await onDisk(path, () => access(dirname(path), constants.W_OK));
    return new DamageMap(path, source);
  }

  /** Resolves once the damage is on disk, so that no zeroes are handed out unrecorded. */
  record(damage: Damage): Promise<void> {
    const appending = this.#lastAppend.then(() => this.#append(damage));
    this.#lastAppend = appending.catch(() => {});
    return appending;
  }

  async #append({ offset, length, object, error }: Damage): Promise<void> {
    const recorded = this.#recordedByObject.get(object) ?? [];
    if (clipRanges(recorded, offset, length)[0]?.length === length) return;
    const line = `${JSON.stringify({ offset, length, object, error, source: this.source })}\n`;
    const flag = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_DSYNC;
    await onDisk(this.path, () => appendFile(this.path, line, { flag }));
    if (recorded.length === 0) log.warn(`${error}. Zeroes take its place: see ${this.path}`);
    this.#recordedByObject.set(object, mergeRanges([...recorded, { offset, length }]));
  }
}
