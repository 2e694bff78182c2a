import { BlockgateError, Errno } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import { Cleanup } from '../../cleanup.js';
import type { BlockDevice, Completion } from '../../device.js';
import { BaseDevice } from '../../devices/base.js';
import { completeWith } from '../../io/device-io.js';
import type { Place } from './stores/address.js';
import type { ObjectStore } from './stores/object-store.js';
import { Stores } from './stores/stores.js';

export interface ObjectSpec {
  kind: 'object';
  place: Place;
  name: string;
  snapshotId: number | undefined;
}

/** One RADOS object that no file holds. */
class ObjectDevice extends BaseDevice {
  sizeBytes = 0;
  #version: string | undefined;

  constructor(
    private readonly name: string,
    private readonly store: ObjectStore,
    private readonly stores: Stores,
  ) {
    super();
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    const reading = this.store.read(this.name, offset, length, address).then(async (readBytes) => {
      if (readBytes === undefined) throw new BlockgateError(Errno.EIO, `${this.name} has been removed`);
      // Once its snapshot is deleted, a newer copy may answer.
      if (this.store.snapshotId !== undefined) await this.refresh();
      // It was cut short after it was opened, which to the image means zeroes.
      libc.memset(address + readBytes, 0, length - readBytes);
    });
    completeWith(reading, done);
  }

  override async refresh(): Promise<void> {
    const facts = await this.store.stat(this.name);
    if (facts === undefined) throw new BlockgateError(Errno.ENOENT, `there is no object ${this.name}`);
    this.#version ??= facts.version;
    if (this.store.snapshotId !== undefined && facts.version !== this.#version)
      throw new BlockgateError(Errno.EIO, `the snapshot of ${this.name} has been deleted`);
    this.sizeBytes = facts.sizeBytes;
  }

  override close(): Promise<void> {
    return this.stores.close();
  }
}

export function openObject({ place, name, snapshotId }: ObjectSpec): Promise<BlockDevice> {
  return Cleanup.onFailure(async (cleanup) => {
    const stores = new Stores();
    cleanup.add(() => stores.close());
    const device = new ObjectDevice(name, await stores.open(place, snapshotId), stores);
    await device.refresh();
    return device;
  });
}
