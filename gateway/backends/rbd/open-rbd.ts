import { setTimeout as sleep } from 'node:timers/promises';
import { CACHE_COUNTER_COUNT } from '../../../cache/contracts.js';
import type { VolumeCacheOptions } from '../../../cache/volume-cache.js';
import { BlockgateError, describeErrno, Errno, errnoOf } from '../../../native/errors.js';
import { RbdFeature } from '../../../native/librbd.js';
import { PAGE_BYTES } from '../../../native/memory.js';
import { Cleanup } from '../../cleanup.js';
import { type BlockDevice, MAX_DEVICE_BYTES } from '../../device.js';
import { CachedDevice } from '../../devices/cached-device.js';
import { GatedDevice } from '../../devices/gated-device.js';
import type { LeaseTerms } from '../../devices/lease.js';
import { LeasedDevice } from '../../devices/leased-device.js';
import type { OpenContext } from '../../devices/open-context.js';
import { OrderedWrites } from '../../devices/ordered-writes.js';
import type { ThreadCache } from '../../devices/thread-cache.js';
import { completed, flushDevice } from '../../io/device-io.js';
import { reactor } from '../../io/reactor.js';
import { log } from '../../log.js';
import { Ancestry } from './ancestry.js';
import { CephClient, type CephOptions } from './ceph-client.js';
import { type Fencing, LEASE_MS, pinLock } from './exclusive-lock.js';
import { fencedFrom, type HeaderLock } from './header-lock.js';
import { leaseOn } from './image-lease.js';
import { Inheritance, noteMarkAsReader } from './inheritance.js';
import { habitsOf, type LibrbdHabits, refuseWriteLog, UncachedReads } from './librbd-caches.js';
import { type OpenMode, openImage, type RbdTarget } from './open-image.js';
import { Presence } from './presence.js';
import { RbdDevice, type RbdDeviceOptions } from './rbd-device.js';
import { RbdGate } from './rbd-gate.js';
import type { RbdImage } from './rbd-image.js';
import { mapperOf } from './rbd-mapper.js';
import { refuseNonPrimary } from './rbd-mirror.js';
import { drainBeforeSnapshots, HeaderWatch } from './watches.js';

export interface RbdSpec extends RbdTarget {
  kind: 'rbd';
  ceph: CephOptions;
  readOnly: boolean;
  fencing?: Fencing;
}

/** So that an idle volume's loss comes to light too. */
const HEARTBEAT_MS = 10_000;
/** How soon write-back learns of a shrink. */
const HEADER_POLL_MS = 25;
/** How long the operations of a fenced client get to fail by themselves. */
const STUCK_MS = 250;

function openExamined(client: CephClient, spec: RbdSpec, mode: OpenMode) {
  return Cleanup.onFailure(async (cleanup) => {
    const image = await openImage(client, spec, mode);
    cleanup.add(() => image.close());
    const features = await image.features();
    return { image, features, habits: habitsOf(await image.settings(), features) };
  });
}

async function openForReading(client: CephClient, spec: RbdSpec) {
  const watched = await openExamined(client, spec, 'watched').catch((error) => {
    // A read-only key may not watch.
    if (![Errno.EPERM, Errno.EACCES, Errno.ENOSPC, Errno.EDQUOT].includes(errnoOf(error))) throw error;
  });
  if (watched && (spec.snapshot !== undefined || !watched.habits.locksToRead)) return watched;
  await watched?.image.close();
  return openExamined(client, { ...spec, ids: watched?.image.ids ?? spec.ids }, 'unwatched');
}

async function pin(lock: HeaderLock, fencing: Fencing): Promise<Omit<LeaseTerms, 'clock'>> {
  await pinLock(lock, fencing);
  return { termMs: LEASE_MS, confirm: () => lock.confirm() };
}

function flushingFor(habits: LibrbdHabits, readOnly: boolean): RbdDeviceOptions['flushing'] {
  if (readOnly || !habits.mayHoldWritesBack) return 'never';
  return habits.cachesWrites ? 'after every write' : 'when asked';
}

function refuseStandby({ label }: RbdImage, fencing: Fencing): void {
  if (fencing !== 'lapsed' && fencing !== 'lapsed-only') return;
  throw new BlockgateError(
    Errno.ENOTSUP,
    `cannot stand by for ${label}: it lacks the exclusive-lock feature, so two gateways would both write to it`,
    'Add that with `rbd feature enable`, or leave out --standby',
  );
}

function whyNotCached(spec: RbdSpec, readOnly: boolean, isPinned: boolean): string | undefined {
  if (isPinned || spec.snapshot !== undefined) return undefined;
  return readOnly
    ? 'it is exported read-only, so another client may write to it. Export a snapshot to have it cached'
    : 'it lacks the exclusive-lock feature, so nothing keeps a second writer out. See `rbd feature enable`';
}

type CacheParts = Pick<VolumeCacheOptions, 'journal' | 'counters'> & { thread: ThreadCache };

/** With a journal, it writes back. */
function addCache(device: LeasedDevice, image: RbdImage, { thread, ...options }: CacheParts, cleanup: Cleanup) {
  const writeBack = options.journal !== undefined;
  const cached = new CachedDevice(device, thread.store, {
    ...options,
    writeBack,
    onWriteBackFailure: (errno) => log.error(`cannot write back to ${image.label}: ${describeErrno(errno)}`),
  });
  thread.add(cached.cache);
  cleanup.add(() => thread.remove(cached.cache));
  if (writeBack) {
    const drain = () => completed('write back', (done) => cached.cache.drain(done)).then(() => flushDevice(device));
    cleanup.add(drainBeforeSnapshots(image, drain));
  }
  return cached;
}

async function failStuckChanges(image: RbdImage, device: RbdDevice): Promise<void> {
  for (await sleep(STUCK_MS); device.isBusy; await sleep(STUCK_MS)) {
    if ((await image.watchers().then(() => 0, errnoOf)) === Errno.ESHUTDOWN) device.orphanChanges();
  }
}

async function assemble(client: CephClient, spec: RbdSpec, context: OpenContext, cleanup: Cleanup) {
  const { fencing = 'predecessor' } = spec;
  const isHead = spec.snapshot === undefined;
  const readOnly = spec.readOnly || !isHead;
  const { image, features, habits } = await (readOnly
    ? openForReading(client, spec)
    : openExamined(client, spec, context.waitsForStorage ? 'serving' : 'watched'));
  cleanup.add(() => image.close());
  const isPinned = !readOnly && (features & RbdFeature.EXCLUSIVE_LOCK) !== 0;
  if (isHead) refuseWriteLog(image, habits, features, readOnly);
  if (!readOnly) await refuseNonPrimary(image);
  if (!readOnly && !isPinned) refuseStandby(image, fencing);
  if (readOnly && isHead) await noteMarkAsReader(image, context);
  const inheritance = readOnly ? undefined : new Inheritance(image, context, cleanup);
  const lease = await leaseOn(image, () =>
    isPinned && inheritance ? pin(inheritance.lock, fencing) : Presence.of(image),
  );
  await inheritance?.takeOffice(lease);
  const journal = isPinned && context.cache?.mode === 'writeback' ? await inheritance?.startJournal() : undefined;
  const header = new HeaderWatch(image);
  cleanup.add(() => header.stop());
  const seenChanges = header.changeCount;
  const sizeBytes = await image.sizeBytes();
  if (sizeBytes > MAX_DEVICE_BYTES) throw new BlockgateError(Errno.EFBIG, `${image.label} is larger than 2^53 bytes`);
  // To librbd, a snapshot that was removed a moment ago has no size.
  if (!isPinned) await lease.confirmed(`open ${image.label}`);

  const flushing = flushingFor(habits, readOnly);
  const emptiesCache = isHead && !isPinned && habits.cachesReads;
  if (flushing === 'after every write' || emptiesCache) {
    const remedy = 'See `rbd config image ls`';
    log.warn(
      `${image.label} has a librbd cache set in its metadata, so every ${readOnly ? 'read empties it' : 'write is flushed'}. ${remedy}`,
    );
  }
  const dataRanges = mapperOf(image, header, readOnly && isHead);
  const device = new RbdDevice(image, { sizeBytes, readOnly, flushing, dataRanges });
  image.afterClose.add(() => device.dispose());
  device.onFailure = (failure) => {
    if (failure === Errno.ESHUTDOWN || (failure === Errno.EROFS && isPinned)) lease.lose(fencedFrom(image));
    else lease.renew();
  };
  const leased = new LeasedDevice(device, lease);

  const obstacle = whyNotCached(spec, readOnly, isPinned);
  if (context.cache && obstacle) log.warn(`the cache is off for ${image.label}: ${obstacle}`);
  const thread = obstacle ? undefined : context.cache?.thread;
  const counters = inheritance?.counters ?? context.counters ?? new Float64Array(CACHE_COUNTER_COUNT);
  const cached = thread && addCache(leased, image, { thread, journal, counters }, cleanup);
  const ancestry = thread && (await Ancestry.of(image, { ceph: spec.ceph, thread, counters }));
  cleanup.add(() => ancestry?.release());
  const gate = new RbdGate({
    lease,
    isPinned,
    header,
    seenChanges,
    cache: cached?.cache,
    async reread() {
      await lease.confirmedAnew(`use ${image.label}`);
      if (isHead) device.sizeBytes = Math.min(await image.sizeBytes(), MAX_DEVICE_BYTES);
      await ancestry?.reread();
    },
    yieldToNode: () => reactor.yieldToNode(),
    onLost(error) {
      image.wasFenced = true;
      void failStuckChanges(image, device);
      context.onLost?.(error, isPinned && error.reason.startsWith(fencedFrom(image)));
    },
    release: () => cleanup.run(),
  });
  const heartbeat = setInterval(() => lease.renew(), HEARTBEAT_MS).unref();
  cleanup.add(() => clearInterval(heartbeat));
  const headerPoll =
    journal && setInterval(() => cached?.cache.dirtyBytes && gate.followHeader(), HEADER_POLL_MS).unref();
  cleanup.add(() => clearInterval(headerPoll));
  const uncached = emptiesCache ? new UncachedReads(leased, image) : leased;
  const gated = new GatedDevice(cached && ancestry ? ancestry.above(cached) : uncached, gate);
  const settled = await inheritance?.settle(gated).catch(async (error) => {
    await gated.close().catch(() => {});
    throw error;
  });
  image.isPatient = context.waitsForStorage === true;
  return settled === undefined ? gated : new OrderedWrites(settled, PAGE_BYTES);
}

/**
 * Opens an image or snapshot. From the top: ordered writes, the mark, the gate, a clone's shared parents and the cache
 * where that is coherent, the lease, librbd.
 */
export async function openRbd(spec: RbdSpec, context: OpenContext): Promise<BlockDevice> {
  const isReader = spec.readOnly || spec.snapshot !== undefined;
  const client = await (isReader ? CephClient.share(spec.ceph) : CephClient.connect(spec.ceph));
  return Cleanup.onFailure((cleanup) => assemble(client, spec, context, cleanup)).finally(() => client.close());
}
