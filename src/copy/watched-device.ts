/** A command's view of a device: unlike a gateway, it gives up on storage that has stalled. */

import { readFile, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { LocalSpec } from '../../gateway/backends/local/open-local.js';
import type { DeviceSpec } from '../../gateway/backends/open-device.js';
import { baseOfSpec } from '../../gateway/backends/open-device.js';
import { formatAddress } from '../../gateway/backends/rebuilt/stores/address.js';
import { Cleanup } from '../../gateway/cleanup.js';
import type { BlockDevice, Completion, Range } from '../../gateway/device.js';
import { DeviceWrapper } from '../../gateway/devices/base.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { onPath } from '../host/paths.js';
import { deviceNumberText } from '../host/pinned-file.js';
import { STALL_MS, Watchdog } from './watchdog.js';

const CEPH_REMEDY = 'Check `ceph health detail`';
/** The share of its patience that a user of a stalled device gets to put its other affairs in order. */
const GRACE_SHARE = 1 / 8;
const DiskCounter = { WRITES: 4, DISCARDS: 11 } as const;

/** How many changes the disk has completed: a flush or a zeroing is one request here, and many there. */
async function completedChanges({ path, heldFd }: LocalSpec): Promise<string> {
  const route = heldFd === undefined ? path : `/proc/self/fd/${heldFd}`;
  const stats = await onPath(path, `examine ${path}`, () => stat(route, { bigint: true }));
  const disk = deviceNumberText(stats.isBlockDevice() ? stats.rdev : stats.dev);
  const counters = (await readFile(`/sys/dev/block/${disk}/stat`, 'utf8')).trim().split(/\s+/);
  return `${counters[DiskCounter.WRITES]} ${counters[DiskCounter.DISCARDS]}`;
}

function watchdogFor(spec: DeviceSpec, patienceMs: number): Watchdog {
  const inCluster = (name: string) => new Watchdog(`the cluster behind ${name}`, { patienceMs, remedy: CEPH_REMEDY });
  switch (spec.kind) {
    case 'local':
      return new Watchdog(spec.path, { patienceMs, evidence: () => completedChanges(spec) });
    case 'rbd':
      return inCluster(`rbd:${[spec.pool, spec.namespace, spec.image].filter(Boolean).join('/')}`);
    case 'layer':
      return spec.inner ? watchdogFor(spec.inner, patienceMs) : new Watchdog(spec.label, { patienceMs });
    case 'object':
      return inCluster(spec.name);
    case 'rebuilt':
      return spec.address.place.kind === 'folder'
        ? new Watchdog(`the folder ${spec.address.place.path}`, { patienceMs })
        : inCluster(formatAddress(spec.address));
  }
}

/**
 * A stalled request is never completed from here, since its memory is not the caller's again until the storage
 * answers. Callers stop waiting for it instead, through `unlessStalled`, and what they still ask for is refused.
 */
export class WatchedDevice extends DeviceWrapper {
  readonly watchdog: Watchdog;
  /** A cluster's map takes as long as there are objects, and each question to it has a limit of its own. */
  readonly #watchesMaps: boolean;
  readonly #requests = new Set<Promise<unknown>>();
  #closed: Promise<void> | undefined;

  constructor(
    override readonly inner: BlockDevice,
    spec: DeviceSpec,
    patienceMs = STALL_MS,
  ) {
    super(inner);
    this.watchdog = watchdogFor(spec, patienceMs);
    this.#watchesMaps = ['local', 'layer'].includes(baseOfSpec(spec).kind);
  }

  get #isShut(): boolean {
    return this.#closed !== undefined || this.watchdog.stall !== undefined;
  }

  #track<Result>(request: Promise<Result>): Promise<Result> {
    this.#requests.add(request);
    return request.finally(() => this.#requests.delete(request));
  }

  #start(action: string, done: Completion, start: (done: Completion) => void): void {
    if (this.#isShut) {
      done.complete(Errno.ESHUTDOWN);
      return;
    }
    const answered = this.watchdog.expect(action);
    void this.#track(
      new Promise<void>((resolve) =>
        start({
          complete(errno) {
            answered(errno === 0);
            resolve();
            done.complete(errno);
          },
        }),
      ),
    );
  }

  async #ask<Result>(action: string | undefined, ask: () => Promise<Result>): Promise<Result> {
    if (this.#isShut) throw this.watchdog.stall ?? new BlockgateError(Errno.ESHUTDOWN, 'the volume is closed');
    const request = this.#track(ask());
    return this.watchdog.unlessStalled(action === undefined ? request : this.watchdog.watch(action, request));
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    this.#start(`read ${length} bytes at ${offset}`, done, (own) => this.inner.read(offset, length, address, own));
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.#start(`write ${length} bytes at ${offset}`, done, (own) => this.inner.write(offset, length, address, own));
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.#start(`zero ${length} bytes at ${offset}`, done, (own) => this.inner.zero(offset, length, flags, own));
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.#start(`discard ${length} bytes at ${offset}`, done, (own) => this.inner.trim(offset, length, own));
  }

  override flush(done: Completion): void {
    this.#start('flush', done, (own) => this.inner.flush(own));
  }

  override lend(): boolean {
    return false;
  }

  override dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    const action = this.#watchesMaps ? `map ${length} bytes at ${offset}` : undefined;
    return this.#ask(action, () => this.inner.dataRanges(offset, length, maxRanges));
  }

  override refresh(): Promise<void> {
    return this.#ask('find the size', () => this.inner.refresh());
  }

  /** Waits, for as long as it takes, until nothing is in flight and the device is closed. */
  override close(): Promise<void> {
    this.#closed ??= Promise.allSettled(this.#requests).then(() =>
      this.watchdog.watch('flush and close', this.inner.close()),
    );
    return this.#closed;
  }
}

/** Rejects as soon as one of the devices stalls. Only those of `useWatched` ever do. */
export function unlessStalled<Result>(devices: BlockDevice[], work: Promise<Result>): Promise<Result> {
  return devices.reduce(
    (guarded, device) => (device instanceof WatchedDevice ? device.watchdog.unlessStalled(guarded) : guarded),
    work,
  );
}

/**
 * Lends a device to `use`, closes it and calls `release`. If the device stalls, this rejects without waiting for
 * either, and they follow if it ever answers.
 */
export async function useWatched<Result>(
  inner: BlockDevice,
  spec: DeviceSpec,
  use: (device: BlockDevice) => Promise<Result>,
  release: () => Promise<void>,
  patienceMs = STALL_MS,
): Promise<Result> {
  const device = new WatchedDevice(inner, spec, patienceMs);
  const { watchdog } = device;
  return Cleanup.always(async (cleanup) => {
    cleanup.add(() => watchdog.unlessStalled(device.close().finally(release)));
    const using = use(device);
    return watchdog.unlessStalled(using).catch((error) => {
      if (error !== watchdog.stall) throw error;
      // A user that notices the stall has more to say, such as how to resume.
      const grace = sleep(patienceMs * GRACE_SHARE).then(() => Promise.reject(error));
      return Promise.race([using.then(() => Promise.reject(error)), grace]);
    });
  });
}
