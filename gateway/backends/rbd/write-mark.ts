/** What an image says of writes that a gateway answered before Ceph had them. docs/write-back.md has the format. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { Lease } from '../../devices/lease.js';

export const MARK_KEY = 'blockgate.write-back';
const FORMAT = 1;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

export interface Unsaved {
  /** The id of the journal that has the writes. */
  journal: string;
  /** The hold on the image's lock under which that journal is known to be current. */
  tenure: string;
}

export interface WriteMark {
  /** Changes whenever answered writes may have been lost. */
  epoch: string;
  /** No flush has failed for the last such loss yet. */
  owesReport: boolean;
  /** Set while Ceph may lack answered writes. */
  unsaved?: Unsaved | undefined;
}

export const NO_MARK: WriteMark = { epoch: '', owesReport: false };
/** Nobody knows what it said, so it stands for writes that cannot be had. */
const UNREADABLE_MARK: WriteMark = { ...NO_MARK, unsaved: { journal: '', tenure: '' } };

/** Undefined if there is nothing to say. `image` names the image by its ids. */
export function encodeMark({ epoch, owesReport, unsaved }: WriteMark, image: string): string | undefined {
  if (epoch === '' && !owesReport && unsaved === undefined) return undefined;
  return JSON.stringify({ format: FORMAT, image, epoch, owesReport, unsaved });
}

function parseObject(text: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(text));
  } catch {
    return {};
  }
}

export function decodeMark(text: string, image: string, label: string): WriteMark {
  const { format, image: markedImage, epoch, owesReport, unsaved } = parseObject(text);
  if (typeof markedImage !== 'string') return UNREADABLE_MARK;
  // Clones and copies inherit metadata.
  if (markedImage !== image) return NO_MARK;
  if (typeof format === 'number' && format > FORMAT) {
    throw new BlockgateError(
      Errno.ENOTSUP,
      `${label} has a write-back mark of format ${format}, from a later release of Blockgate`,
      `Use that release, or accept that writes may be lost with \`rbd image-meta remove IMAGE ${MARK_KEY}\``,
    );
  }
  if (format !== FORMAT || typeof epoch !== 'string' || typeof owesReport !== 'boolean') return UNREADABLE_MARK;
  if (unsaved === undefined) return { epoch, owesReport };
  const { journal, tenure } = Object(unsaved);
  const isValid = typeof journal === 'string' && UUID.test(journal) && typeof tenure === 'string';
  return isValid ? { epoch, owesReport, unsaved: { journal, tenure } } : UNREADABLE_MARK;
}

/** Changes an image's mark: one store at a time, and like any change only while the lease runs. */
export class MarkKeeper {
  #wanted: WriteMark;
  /** Undefined after a failure, when the image may have either. */
  #stored: WriteMark | undefined;
  #storing: Promise<unknown> = Promise.resolve();
  #hasFailed = false;

  constructor(
    mark: WriteMark,
    private readonly lease: Lease,
    private readonly store: (mark: WriteMark) => Promise<void>,
  ) {
    this.#wanted = mark;
    this.#stored = mark;
  }

  get mark(): WriteMark {
    return this.#wanted;
  }

  change(changes: Partial<WriteMark>): Promise<void> {
    this.#wanted = { ...this.#wanted, ...changes };
    return this.catchUp();
  }

  /** Resolves once the image has every change that was asked for. */
  catchUp(): Promise<void> {
    const storing = this.#storing.then(() => this.#storeWanted());
    this.#hasFailed = false;
    this.#storing = storing.catch(() => {
      this.#hasFailed = true;
    });
    return storing;
  }

  /** Tries again in the background, if a store has failed. */
  retry(): void {
    if (this.#hasFailed) this.catchUp().catch(() => {});
  }

  async #storeWanted(): Promise<void> {
    if (this.#stored === this.#wanted) return;
    const action = 'record the state of write-back';
    const mark = this.#wanted;
    this.#stored = undefined;
    await this.lease.changeAllowed(action);
    try {
      await this.store(mark);
    } catch (error) {
      // If the cause is a fence, that must be known before any client hears of a failure.
      await this.lease.confirmedAnew(action);
      throw error;
    }
    this.#stored = mark;
  }
}
