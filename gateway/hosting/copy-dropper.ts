import type { Address } from '../../native/ffi.js';
import type { BlockDevice, Completion } from '../device.js';
import { DeviceWrapper } from '../devices/base.js';
import { reactor } from '../io/reactor.js';
import { VolumeUsers } from './volume-users.js';

const spareChanges: Change[] = [];

class Change implements Completion {
  #users!: VolumeUsers;
  #offset = 0;
  #length = 0;
  #done: Completion | undefined;

  static take(users: VolumeUsers, offset: number, length: number, done: Completion): Change {
    const change = spareChanges.pop() ?? new Change();
    change.#users = users;
    change.#offset = offset;
    change.#length = length;
    change.#done = done;
    return change;
  }

  complete(errno: number): void {
    const done = this.#done as Completion;
    const dropping = this.#users.dropCopies(this.#offset, this.#length);
    this.#done = undefined;
    spareChanges.push(this);
    if (dropping === undefined) done.complete(errno);
    else completeAfter(dropping, done, errno);
  }
}

function completeAfter(dropping: Promise<unknown>, done: Completion, errno: number): void {
  reactor.yieldToNode();
  void dropping.then(() => done.complete(errno));
}

/** Completes a change only once no copy of the old bytes is left in front of the volume. */
export class CopyDropper extends DeviceWrapper {
  readonly users: VolumeUsers;

  constructor(inner: BlockDevice) {
    super(inner);
    this.users = VolumeUsers.of(inner);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.inner.write(offset, length, address, Change.take(this.users, offset, length, done));
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.inner.zero(offset, length, flags, Change.take(this.users, offset, length, done));
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.inner.trim(offset, length, Change.take(this.users, offset, length, done));
  }
}
