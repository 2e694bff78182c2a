/** Where objects come from: a cluster, or a folder of files. */
import { withBlock } from '../../../../native/arena.js';
import { BlockgateError, Errno, errnoOf } from '../../../../native/errors.js';
import type { Address } from '../../../../native/ffi.js';
import { MIB } from '../../../../native/memory.js';
import type { Place } from './address.js';

export const MAX_OBJECT_BYTES = 2 ** 25;

export interface ObjectFacts {
  sizeBytes: number;
  /** Changes whenever the object does. */
  version: string;
  /** The file that holds it and nothing else, if a folder has one. */
  path?: string | undefined;
}

/**
 * The objects of one place, as of one snapshot or of the head. Undefined always means that the object does
 * not exist. One that exists and cannot be read rejects.
 */
export interface ObjectStore {
  /** A pool is given by name. */
  readonly place: Place;
  readonly snapshotId: number | undefined;
  /** Set for a cluster that is being salvaged: a timeout is then the loss of one object, and the work goes on. */
  readonly toleratesTimeouts: boolean;
  /** Set if `names` may lack objects that exist, or `doubtAbout` may have something to say of objects that do not. */
  readonly hasGaps: boolean;
  /** Set once reading has brought up a doubt that only reading the same again would. */
  readonly hasMetGuesses: boolean;
  /** Why what the store has said of an object, be it only that there is none, may not be what its cluster had. */
  doubtAbout(name: string): string | undefined;
  /** Resolves to the bytes read, which are fewer where the object ends. */
  read(name: string, offset: number, length: number, address: Address): Promise<number | undefined>;
  stat(name: string): Promise<ObjectFacts | undefined>;
  /** Empty if the object has none, or does not exist. It may leave out the keys that lack `keyPrefix`. */
  omap(name: string, keyPrefix?: string): Promise<Map<string, Buffer>>;
  /** In batches, the name of every object of the head or of any snapshot. */
  names(): AsyncIterable<string[]>;
}

/** For `catch`, in work that goes on after damage: sitting out a timeout for each object would never end. */
export function unlessTimedOut<Result>(onDamage: (error: unknown) => Result): (error: unknown) => Result {
  return (error) => {
    if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
    return onDamage(error);
  };
}

export function readStart(store: ObjectStore, name: string, length: number): Promise<Buffer | undefined> {
  return withBlock(length, async ({ address, bytes }) => {
    const readBytes = await store.read(name, 0, length, address);
    return readBytes === undefined ? undefined : Buffer.from(bytes.subarray(0, readBytes));
  });
}

const MAX_OMAP_BYTES = 256 * MIB;

/** An omap that is being gathered, and refuses to outgrow memory. */
export class OmapBuilder {
  readonly entries = new Map<string, Buffer>();
  #bytes = 0;

  /** Keys that lack `keyPrefix` need not be added. */
  constructor(
    private readonly objectName: string,
    readonly keyPrefix = '',
  ) {}

  add(key: string, value: Buffer): void {
    this.#bytes += key.length + value.length;
    if (this.#bytes > MAX_OMAP_BYTES)
      throw new BlockgateError(Errno.EFBIG, `the omap of ${this.objectName} is too large`);
    this.entries.set(key, value);
  }
}
