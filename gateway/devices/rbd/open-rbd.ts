import { BlockgateError, describeErrno, Errno, errnoOf } from '../../../native/errors.js';
import { RbdFeature } from '../../../native/librbd.js';
import { PAGE_BYTES } from '../../../native/memory.js';
import { Cleanup } from '../../cleanup.js';
import { type BlockDevice, MAX_DEVICE_BYTES, type Range } from '../../device.js';
import { completed, flushDevice } from '../../device-io.js';
import { log } from '../../log.js';
import { CachedDevice } from '../cached-device.js';
import { GatedDevice } from '../gated-device.js';
import type { OpenContext } from '../open-context.js';
import { OrderedWrites } from '../ordered-writes.js';
import { CephClient, type CephOptions } from './ceph-client.js';
import { type Fencing, pinLock } from './exclusive-lock.js';
import { RbdDevice } from './rbd-device.js';
import { diffRanges } from './rbd-diff.js';
import { RbdGate } from './rbd-gate.js';
import { RbdImage, type RbdName } from './rbd-image.js';
import { drainBeforeSnapshots, HeaderWatch } from './watches.js';

export interface RbdSpec extends RbdName {
  kind: 'rbd';
  ceph: CephOptions;
  readOnly: boolean;
  fencing?: Fencing;
}

async function openImage(client: CephClient, spec: RbdSpec, readOnly: boolean): Promise<RbdImage> {
  if (!readOnly) return RbdImage.open(client, spec, 'watched');
  const image = await RbdImage.open(client, spec, 'watched').catch((error) => {
    if (errnoOf(error) !== Errno.EPERM && errnoOf(error) !== Errno.EACCES) throw error;
  });
  // A read-only key may not watch; and with journaling, a watching reader would take the lock.
  if (image && (spec.snapshot !== undefined || !((await image.features()) & RbdFeature.JOURNALING))) return image;
  await image?.close();
  return RbdImage.open(client, spec, 'unwatched');
}

/** Mapping a head takes its lock if that is free, so a reader asks through a handle that cannot. */
async function dataRangesOfUnlockedHead({ pool, name }: RbdImage, range: Range): Promise<Range[]> {
  const image = await RbdImage.open(pool.client, name, 'unwatched');
  return diffRanges(image, range).finally(() => image.close());
}

function whyNotCached(spec: RbdSpec, readOnly: boolean, isPinned: boolean): string | undefined {
  if (isPinned || spec.snapshot !== undefined) return undefined;
  return readOnly
    ? 'it is exported read-only, so another client may write to it. Export a snapshot to have it cached'
    : 'it lacks the exclusive-lock feature, so nothing keeps a second writer out. See `rbd feature enable`';
}

function addCache(device: RbdDevice, image: RbdImage, context: NonNullable<OpenContext['cache']>, cleanup: Cleanup) {
  const writeBack = context.mode === 'writeback' && !device.readOnly;
  const cached = new CachedDevice(device, context.thread.store, {
    writeBack,
    counters: context.counters,
    onWriteBackFailure: (errno) => log.error(`cannot write back to ${image.label}: ${describeErrno(errno)}`),
  });
  context.thread.add(cached.cache);
  cleanup.add(() => context.thread.remove(cached.cache));
  if (writeBack) {
    const drain = () => completed('write back', (done) => cached.cache.drain(done)).then(() => flushDevice(device));
    cleanup.add(drainBeforeSnapshots(image, drain));
  }
  return cached;
}

async function assemble(client: CephClient, spec: RbdSpec, context: OpenContext, cleanup: Cleanup) {
  const readOnly = spec.readOnly || spec.snapshot !== undefined;
  // What librbd uses until the image is closed must be freed after that.
  const afterImage = new Cleanup();
  cleanup.add(() => afterImage.run());
  const image = await openImage(client, spec, readOnly);
  cleanup.add(() => image.close());
  const isPinned = !readOnly && ((await image.features()) & RbdFeature.EXCLUSIVE_LOCK) !== 0;
  if (isPinned) {
    const dropRecord = await pinLock(image, spec.fencing ?? 'predecessor');
    afterImage.add(() => dropRecord(!image.wasClosedCleanly));
  }
  const header = new HeaderWatch(image);
  cleanup.add(() => header.stop());
  const seenChanges = header.changeCount;
  const sizeBytes = await image.sizeBytes();
  if (sizeBytes > MAX_DEVICE_BYTES) throw new BlockgateError(Errno.EFBIG, `${image.label} is larger than 2^53 bytes`);

  const settings = await image.settings();
  const flushesEveryWrite =
    !readOnly && (settings.get('rbd_cache') === 'true' || !!settings.get('rbd_plugins')?.includes('pwl'));
  if (flushesEveryWrite) {
    log.warn(
      `${image.label} has a librbd cache set in its metadata, so every write is flushed. See \`rbd config image ls\``,
    );
  }
  const isUnlockedHead = readOnly && spec.snapshot === undefined;
  const dataRanges = (range: Range) => (isUnlockedHead ? dataRangesOfUnlockedHead : diffRanges)(image, range);
  const device = new RbdDevice(image, { sizeBytes, readOnly, flushesEveryWrite, dataRanges });
  afterImage.add(() => device.dispose());

  const obstacle = whyNotCached(spec, readOnly, isPinned);
  if (context.cache && obstacle) log.warn(`the cache is off for ${image.label}: ${obstacle}`);
  const cached = context.cache && !obstacle ? addCache(device, image, context.cache, cleanup) : undefined;
  const onLost = context.onLost ?? (() => {});
  const release = () => cleanup.run();
  const gate = new RbdGate({ image, device, header, seenChanges, cache: cached?.cache, isPinned, onLost, release });
  const gated = new GatedDevice(cached ?? device, gate);
  return readOnly ? gated : new OrderedWrites(gated, PAGE_BYTES);
}

/** Opens an image or snapshot: ordered writes, over the gate, over the cache where it is coherent, over librbd. */
export async function openRbd(spec: RbdSpec, context: OpenContext): Promise<BlockDevice> {
  const isReader = spec.readOnly || spec.snapshot !== undefined;
  const client = await (isReader ? CephClient.share(spec.ceph) : CephClient.connect(spec.ceph));
  return Cleanup.onFailure((cleanup) => assemble(client, spec, context, cleanup)).finally(() => client.close());
}
