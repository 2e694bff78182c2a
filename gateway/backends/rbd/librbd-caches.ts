/** Blockgate turns librbd's caches off, but the metadata of an image or its pool has the last word. */
import { BlockgateError, Errno, errnoOf } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import { librbd, RbdFeature } from '../../../native/librbd.js';
import type { BlockDevice, Completion } from '../../device.js';
import { DeviceWrapper } from '../../devices/base.js';
import { completed } from '../../io/device-io.js';
import { reactor } from '../../io/reactor.js';
import type { RbdImage } from './rbd-image.js';

export interface LibrbdHabits {
  /** It answers writes before Ceph has them. */
  cachesWrites: boolean;
  /** It answers reads from memory, whatever others have written since. */
  cachesReads: boolean;
  /** It takes even a flush for done once it is on a disk of this host. */
  logsWritesLocally: boolean;
  /** It has a cache, a journal or a plugin, so that a flush may have work to do. */
  mayHoldWritesBack: boolean;
  /** It takes the lock in order to read. */
  locksToRead: boolean;
}

/** Metadata is reported as it was typed, and Ceph takes any case and any number. In doubt, a switch is on. */
const isOn = (value: string | undefined) => value !== undefined && !/^(false|\s*[+-]?0+)$/i.test(value);

export function habitsOf(settings: ReadonlyMap<string, string>, features: number): LibrbdHabits {
  const cachesWrites = isOn(settings.get('rbd_cache'));
  const isJournaled = (features & RbdFeature.JOURNALING) !== 0;
  const hasLogPlugin = settings.get('rbd_plugins')?.includes('pwl') === true;
  return {
    cachesWrites,
    cachesReads: cachesWrites && settings.get('rbd_cache_policy') !== 'writearound',
    logsWritesLocally: hasLogPlugin && settings.get('rbd_persistent_cache_mode') !== 'disabled',
    mayHoldWritesBack: cachesWrites || isJournaled || (settings.get('rbd_plugins') ?? '') !== '',
    locksToRead: isJournaled || isOn(settings.get('rbd_clone_copy_on_read')),
  };
}

export function refuseWriteLog({ label }: RbdImage, habits: LibrbdHabits, features: number, readOnly: boolean): void {
  if (features & RbdFeature.DIRTY_CACHE) {
    throw new BlockgateError(
      Errno.ENOTSUP,
      `${label} has a persistent write log on some client's host, so Ceph may lack writes that were flushed`,
      'Stop that client, or run `rbd persistent-cache flush` on its host; `rbd status` names it',
    );
  }
  if (readOnly || !habits.logsWritesLocally) return;
  throw new BlockgateError(
    Errno.ENOTSUP,
    `${label} is set to use a persistent write log, with which flushed writes would stay on this host`,
    'Turn that off with `rbd config image set IMAGE rbd_persistent_cache_mode disabled`',
  );
}

/** Empties librbd's read cache ahead of each batch of reads. It keeps what is being read, so batches take turns. */
export class UncachedReads extends DeviceWrapper {
  #waiting: { offset: number; length: number; address: Address; done: Completion }[] = [];
  #isReading = false;

  constructor(
    inner: BlockDevice,
    private readonly image: RbdImage,
  ) {
    super(inner);
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    this.#waiting.push({ offset, length, address, done });
    reactor.yieldToNode();
    if (!this.#isReading) void this.#readBatches();
  }

  async #readBatches(): Promise<void> {
    this.#isReading = true;
    while (this.#waiting.length > 0) {
      const batch = this.#waiting.splice(0);
      const emptied = this.image.demand("empty librbd's cache of", librbd().invalidateCache);
      const read = async ({ offset, length, address, done }: (typeof batch)[number]) => {
        const reading = emptied.then(() => completed('read', (each) => this.inner.read(offset, length, address, each)));
        done.complete(await reading.then(() => 0, errnoOf));
      };
      await Promise.all(batch.map(read));
    }
    this.#isReading = false;
  }
}
