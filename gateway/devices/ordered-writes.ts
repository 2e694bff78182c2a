import type { Address } from '../../native/ffi.js';
import { alignDown, alignUp } from '../../native/memory.js';
import type { BlockDevice, Completion } from '../device.js';
import { DeviceWrapper } from './base.js';

type ChangeKind = 'write' | 'zero' | 'trim';

class Change implements Completion {
  kind: ChangeKind = 'write';
  offset = 0;
  length = 0;
  addressOrFlags = 0;
  unitsStart = 0;
  unitsEnd = 0;
  /** How many earlier changes overlap this one and have not finished. */
  blockers = 0;
  /** Whether a later change covers all its units. Waiting for that one is then enough, which keeps a pile-up linear. */
  isCovered = false;
  /** Its place among the unfinished changes. */
  index = 0;
  done: Completion | undefined;
  readonly followers: Change[] = [];

  constructor(readonly onFinished: (change: Change, errno: number) => void) {}

  complete(errno: number): void {
    this.onFinished(this, errno);
  }
}

/**
 * Runs changes that touch the same unit one after another, in the order of their arrival.
 *
 * A write left in flight by a dead connection thus never lands on top of a newer one, and the layers below
 * may read, modify and write a unit without a lock of their own.
 */
export class OrderedWrites extends DeviceWrapper {
  readonly #unitBytes: number;
  readonly #unfinished: Change[] = [];
  readonly #spare: Change[] = [];
  readonly #runnable: Change[] = [];
  #isStarting = false;

  constructor(inner: BlockDevice, unitBytes: number) {
    super(inner);
    this.#unitBytes = unitBytes;
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.#admit('write', offset, length, address, done);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.#admit('zero', offset, length, flags, done);
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.#admit('trim', offset, length, 0, done);
  }

  #admit(kind: ChangeKind, offset: number, length: number, addressOrFlags: number, done: Completion): void {
    const change = this.#spare.pop() ?? new Change(this.#finish);
    change.kind = kind;
    change.offset = offset;
    change.length = length;
    change.addressOrFlags = addressOrFlags;
    change.done = done;
    change.isCovered = false;
    change.unitsStart = alignDown(offset, this.#unitBytes);
    change.unitsEnd = alignUp(offset + length, this.#unitBytes);
    for (const earlier of this.#unfinished) {
      if (earlier.unitsStart < change.unitsEnd && change.unitsStart < earlier.unitsEnd && !earlier.isCovered) {
        earlier.isCovered = change.unitsStart <= earlier.unitsStart && earlier.unitsEnd <= change.unitsEnd;
        earlier.followers.push(change);
        change.blockers++;
      }
    }
    change.index = this.#unfinished.push(change) - 1;
    if (change.blockers === 0) this.#start(change);
  }

  #start(change: Change): void {
    const { kind, offset, length, addressOrFlags } = change;
    if (kind === 'write') this.inner.write(offset, length, addressOrFlags, change);
    else if (kind === 'zero') this.inner.zero(offset, length, addressOrFlags, change);
    else this.inner.trim(offset, length, change);
  }

  readonly #finish = (change: Change, errno: number): void => {
    const last = this.#unfinished.pop() as Change;
    if (last !== change) {
      last.index = change.index;
      this.#unfinished[last.index] = last;
    }
    for (let follower = change.followers.pop(); follower !== undefined; follower = change.followers.pop()) {
      if (--follower.blockers === 0) this.#runnable.push(follower);
    }
    const done = change.done as Completion;
    change.done = undefined;
    this.#spare.push(change);
    done.complete(errno);
    this.#startRunnable();
  };

  /** A loop, since a long chain of changes that complete at once would overflow the stack. */
  #startRunnable(): void {
    if (this.#isStarting) return;
    this.#isStarting = true;
    for (let change = this.#runnable.pop(); change !== undefined; change = this.#runnable.pop()) this.#start(change);
    this.#isStarting = false;
  }
}
