import { constants, createReadStream } from 'node:fs';
import { access, appendFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { createInterface } from 'node:readline';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { Errno, errnoOf, systemError } from '../../../native/errors.js';
import type { Range } from '../../device.js';
import { clipRanges, mergeRanges } from '../../ranges.js';

export interface Damage extends Range {
  object: string;
  error: string;
}

function onDisk(verb: 'read' | 'write', path: string, call: () => Promise<void>): Promise<void> {
  const action = `${verb} the damage map ${path}`;
  return BlockingCalls.of(path).promptly(action, () =>
    call().catch((error) => Promise.reject(systemError(errnoOf(error), action, 'Put it elsewhere with --damage-map'))),
  );
}

/** The ranges that salvage could not read: a file of JSON lines, made at the first, and only added to. */
export class DamageMap {
  readonly #recordedByObject = new Map<string, Range[]>();
  #lastAppend: Promise<unknown> = Promise.resolve();

  private constructor(
    readonly path: string,
    private readonly source: string,
  ) {}

  static async open(path: string, source: string): Promise<DamageMap> {
    await onDisk('write', path, () => access(dirname(path), constants.W_OK));
    return new DamageMap(path, source);
  }

  /** What this run has recorded, and what earlier ones had before `resumedAt`. */
  async ranges(resumedAt: number): Promise<Range[]> {
    const earlier: Range[] = [];
    const read = async () => {
      for await (const line of createInterface({ input: createReadStream(this.path) })) {
        // A crash may have cut the last line short.
        const [, offset, length] = /^\{"offset":(\d+),"length":(\d+),/.exec(line) ?? [];
        if (offset !== undefined) earlier.push({ offset: Number(offset), length: Number(length) });
      }
    };
    if (resumedAt > 0)
      await onDisk('read', this.path, () =>
        read().catch((error) => (errnoOf(error) === Errno.ENOENT ? undefined : Promise.reject(error))),
      );
    return mergeRanges([
      ...clipRanges(mergeRanges(earlier), 0, resumedAt),
      ...[...this.#recordedByObject.values()].flat(),
    ]);
  }

  /** Resolves once the damage is on disk, so that nothing is handed out unrecorded. */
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
    await onDisk('write', this.path, () => appendFile(this.path, line, { flag }));
    this.#recordedByObject.set(object, mergeRanges([...recorded, { offset, length }]));
  }
}
