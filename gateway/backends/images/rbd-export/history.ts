/** The states of an image that an export and its later diffs hold, each laid over an earlier one. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { SECTOR_BYTES } from '../../../layout/on-disk.js';
import { log } from '../../../log.js';
import { UnchangingFile } from '../../local/unchanging-file.js';
import type { DiskMap } from '../disk-map.js';
import type { Cursor } from './cursor.js';
import { DiffMap, rawMap } from './diff-map.js';
import { type DiffHead, MAX_DIFFS, readDiffHead, readExportHead, readRecords } from './streams.js';

/** Each takes 24 bytes of memory. A full image of 64 TiB has as many. */
const MAX_RECORDS = 2 ** 24;

export interface State {
  /** Absent for the image as it was when it was exported. */
  snapshot: string | undefined;
  /** Of the file that leads to it. */
  label: string;
  map: DiskMap;
  parent: State | undefined;
}

interface LaterDiff {
  cursor: Cursor;
  head: DiffHead & { from: string };
}

const outOfOrder = (cause: string, remedy: string) => new BlockgateError(Errno.EINVAL, cause, remedy);

async function laterDiffAt(cursor: Cursor): Promise<LaterDiff> {
  const { label } = cursor.container;
  const head = await readDiffHead(cursor);
  if (head === undefined) throw outOfOrder(`${label} is no diff`, 'Only the first file can be a raw export');
  const { from, to } = head;
  if (from !== undefined) return { cursor, head: { ...head, from } };
  const cause = `${label} starts from an empty disk${to === undefined ? '' : `, and leads to the snapshot ${to}`}`;
  throw outOfOrder(cause, 'Name it first, and leave out what is older');
}

export class History {
  readonly states: State[] = [];
  #recordCount = 0;

  private constructor(private readonly laterDiffs: LaterDiff[]) {}

  /** Reads no further than to the first state that `isWanted`, so that damage behind that one does no harm. */
  static async read([first, ...later]: Cursor[], isWanted: (states: State[]) => boolean): Promise<State[]> {
    const laterDiffs: LaterDiff[] = [];
    for (const cursor of later) laterDiffs.push(await laterDiffAt(cursor));
    const history = new History(laterDiffs);
    // Before any records are read, which may take minutes.
    for (const [at, { cursor, head }] of laterDiffs.slice(0, -1).entries())
      history.#checkLink({ label: cursor.container.label, snapshot: head.to }, laterDiffs[at + 1] as LaterDiff);
    for await (const state of history.#statesFrom(first as Cursor)) {
      history.#add(state);
      if (isWanted(history.states)) break;
    }
    return history.states;
  }

  #add(state: State): void {
    const { snapshot, label } = state;
    if (snapshot !== undefined && this.states.some((earlier) => earlier.snapshot === snapshot))
      throw outOfOrder(`${label} leads to the snapshot ${snapshot}, which the chain has already`, 'Leave it out');
    if (this.states.push(state) > MAX_DIFFS)
      throw outOfOrder(`the chain has more than ${MAX_DIFFS} diffs`, 'Join some with `rbd merge-diff`');
  }

  /** What would lead to the snapshot `from`. */
  #remedyFor(from: string): string {
    const label = this.laterDiffs.find(({ head }) => head.to === from)?.cursor.container.label;
    return label === undefined
      ? `Name the diffs oldest first, with the one that leads to ${from} right before it`
      : `Name the diffs oldest first: ${label} leads to ${from}, and goes right before it`;
  }

  #checkLink(before: Pick<State, 'label' | 'snapshot'>, { cursor, head: { from } }: LaterDiff): void {
    if (before.snapshot === from) return;
    const end = before.snapshot === undefined ? 'no snapshot' : `the snapshot ${before.snapshot}`;
    const cause = `${cursor.container.label} starts from the snapshot ${from}, but ${before.label} before it ends with ${end}`;
    throw outOfOrder(cause, this.#remedyFor(from));
  }

  async *#statesFrom(first: Cursor): AsyncGenerator<State> {
    yield* this.#statesOfFirst(first);
    for (const diff of this.laterDiffs) {
      // A format 2 export ends with the live image, while the next backup starts from one of its snapshots.
      const parent = (this.states.find(({ snapshot }) => snapshot === diff.head.from) ?? this.states.at(-1)) as State;
      this.#checkLink(parent, diff);
      yield await this.#stateAfter(diff.cursor, diff.head, parent, true);
    }
  }

  async *#statesOfFirst(cursor: Cursor): AsyncGenerator<State> {
    const { container } = cursor;
    const { label } = container;
    const count = await readExportHead(cursor);
    for (let number = 1; number <= (count ?? 1); number++) {
      const head = await readDiffHead(cursor);
      const parent = this.states.at(-1);
      if (head === undefined && count !== undefined) throw cursor.corrupt(`diff ${number} of its ${count} is missing`);
      if (head === undefined) {
        yield this.#rawState(cursor);
      } else if (head.from === parent?.snapshot && (parent === undefined || head.from !== undefined)) {
        yield await this.#stateAfter(cursor, head, parent, number === (count ?? 1));
      } else if (count === undefined) {
        const cause = `${label} starts from the snapshot ${head.from}, and nothing before it leads to that`;
        throw outOfOrder(cause, this.#remedyFor(head.from as string));
      } else {
        throw cursor.corrupt(`diff ${number} does not start where the one before it ends`);
      }
    }
  }

  /** A raw export has no head and no end, so little can show that it is the right one, or whole. */
  #rawState(cursor: Cursor): State {
    const { label, device } = cursor.container;
    const { sizeBytes } = device;
    const { from: snapshot, sizeBytes: laterBytes = sizeBytes } = this.laterDiffs[0]?.head ?? {};
    if (sizeBytes === 0 || (sizeBytes !== laterBytes && sizeBytes % SECTOR_BYTES !== 0)) {
      const remedy = 'Unpack it if it is compressed; otherwise it was cut short';
      throw cursor.corrupt(
        `it is no stream of \`rbd\`, nor with ${sizeBytes} bytes a raw export of this image`,
        remedy,
      );
    }
    const doubt = snapshot === undefined ? 'whole' : `the snapshot ${snapshot}`;
    const sizes = `. It has ${sizeBytes} bytes, and the next state ${laterBytes}: unless the image was resized, it is wrong`;
    log.warn(
      `${label} is taken as a raw export, so nothing shows that it is ${doubt}${sizeBytes === laterBytes ? '' : sizes}`,
    );
    return { snapshot, label, map: rawMap(cursor.container), parent: undefined };
  }

  async #stateAfter(cursor: Cursor, head: DiffHead, parent: State | undefined, endsFile: boolean): Promise<State> {
    const { container } = cursor;
    const sizeBytes = head.sizeBytes ?? parent?.map.sizeBytes;
    if (sizeBytes === undefined) throw cursor.corrupt('it does not give the size of the image');
    const records = await readRecords(cursor, head, sizeBytes, () => {
      if (++this.#recordCount <= MAX_RECORDS) return;
      const cause = `the chain up to ${container.label} has more than ${MAX_RECORDS} records`;
      throw new BlockgateError(Errno.EFBIG, cause, 'Restore it with `rbd import-diff`');
    });
    // Only a file ends where its contents do.
    if (endsFile && cursor.remainingBytes > 0 && container.device instanceof UnchangingFile)
      throw cursor.corrupt(`${cursor.remainingBytes} bytes follow its end`, 'Each diff needs a file of its own');
    return { snapshot: head.to, label: container.label, map: new DiffMap(sizeBytes, records, container), parent };
  }
}
