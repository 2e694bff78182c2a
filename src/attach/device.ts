import { log } from '../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import { KIB } from '../../native/memory.js';
import type { NbdDeviceChange, NbdDeviceSetup } from '../../native/nbd-driver.js';
import { resetTcpSocket } from '../../native/tcp-socket.js';
import { type DeviceTerms, parseTerms } from './device-terms.js';
import { devicePath, Kernel } from './kernel.js';
import type { Activity } from './link-watch.js';
import { type DeviceRecord, RunFolder } from './run-folder.js';

export interface Host {
  kernel: Kernel;
  folder: RunFolder;
}

export const thisHost = (): Host => ({ kernel: new Kernel(), folder: new RunFolder() });

const SECTOR_BYTES = 512;
/**
 * A request that went out on a dead socket is sent again only when its timer fires. The kernel rounds timers up to
 * whole seconds, so this gives one a second.
 */
const RESEND_MS = 900;
const KERNEL_DEFAULT_RESEND_MS = 30_000;
/** Where /sys/block/DEVICE/stat counts the reads, writes, discards and flushes that are done. */
const ANSWERED_FIELDS = [0, 4, 11, 15];

const numbersIn = (text = '') => text.split(/\s+/).map(Number);
const sum = (numbers: number[]) => numbers.reduce((total, each) => total + each, 0);

/** One use of a kernel device that `attach` has set up, in this process or another. */
export class Device {
  readonly path: string;

  static at(host: Host, index: number): Device | undefined {
    const identifier = host.kernel.attribute(index, 'backend') ?? '';
    const terms = parseTerms(identifier);
    return terms && new Device(host, index, terms, identifier);
  }

  static all(host: Host): Device[] {
    return host.kernel.indexes().flatMap((index) => Device.at(host, index) ?? []);
  }

  static async create(
    host: Host,
    terms: DeviceTerms,
    setup: Pick<NbdDeviceSetup, 'index' | 'fd' | 'sizeBytes' | 'patienceS'>,
  ): Promise<Device> {
    const driver = await host.kernel.driver();
    const { flags, blockBytes } = terms;
    const index = await driver.connect({ ...setup, flags, blockBytes, identifier: JSON.stringify(terms) });
    const device = Device.at(host, index);
    if (device !== undefined) return device;
    await driver.disconnect(index);
    const cause = `/sys/block/nbd${index}/backend is missing, so the device could not be told from another`;
    throw new BlockgateError(Errno.ENOTSUP, cause, 'Run Linux 5.14 or later, with /sys mounted');
  }

  private constructor(
    readonly host: Host,
    readonly index: number,
    readonly terms: DeviceTerms,
    private readonly identifier: string,
  ) {
    this.path = devicePath(index);
  }

  #attribute(name: string): string | undefined {
    return this.host.kernel.attribute(this.index, name);
  }

  /** False once it was disconnected and closed. Its number may be somebody else's by then. */
  get exists(): boolean {
    return this.#attribute('backend') === this.identifier;
  }

  get isDetached(): boolean {
    return !this.exists || this.host.folder.isDetached(this.terms.token);
  }

  /** Whether an `attach` runs for it. */
  get isKept(): boolean {
    return this.host.folder.isClaimed(this.terms.token);
  }

  get record(): DeviceRecord | undefined {
    return this.host.folder.read(this.terms.token);
  }

  get sizeBytes(): number {
    return Number(this.#attribute('size') ?? 0) * SECTOR_BYTES;
  }

  get activity(): Activity {
    const counts = numbersIn(this.#attribute('stat'));
    const answered = sum(ANSWERED_FIELDS.map((field) => counts[field] ?? 0));
    return { inFlight: sum(numbersIn(this.#attribute('inflight'))), answered };
  }

  async change(change: NbdDeviceChange): Promise<void> {
    const driver = await this.host.kernel.driver();
    // The kernel compares identifiers only if the device's present user gave one.
    if (!this.isDetached) await driver.reconfigure(this.index, this.identifier, change);
  }

  /** Sets what netlink cannot. */
  async tune(): Promise<void> {
    const { kernel } = this.host;
    const maxKib = Math.floor((this.terms.maxRequestBytes ?? Infinity) / KIB);
    if (Number(this.#attribute('queue/max_sectors_kb')) > maxKib)
      await kernel.setAttribute(this.index, 'queue/max_sectors_kb', maxKib);
    if (Number(this.#attribute('queue/io_timeout')) <= RESEND_MS) return;
    await kernel
      .setAttribute(this.index, 'queue/io_timeout', RESEND_MS)
      .catch((error) => log.warn(`I/O may take 30 s to resume after a reconnection: ${messageOf(error)}`));
  }

  /** Takes from the kernel the TCP socket that an earlier process gave it, and to which nobody has a descriptor. */
  async resetInheritedSocket(): Promise<void> {
    const name = this.record?.socketName;
    if (name === undefined) return;
    await resetTcpSocket(name).catch((error) =>
      log.warn(`${this.path} stays on its earlier connection until that ends: ${messageOf(error)}`),
    );
  }

  markDetached(): void {
    if (this.exists) this.host.folder.markDetached(this.terms.token);
  }

  /** Fails all requests from now on. */
  async disconnect(): Promise<void> {
    const { kernel } = this.host;
    const driver = await kernel.driver();
    if (!this.exists) return;
    try {
      this.markDetached();
    } finally {
      await driver.disconnect(this.index);
    }
    // The device's next user would inherit the short timer, and with it a warning for every slow request.
    const isFree = this.exists || this.#attribute('pid') === undefined;
    if (isFree) await kernel.setAttribute(this.index, 'queue/io_timeout', KERNEL_DEFAULT_RESEND_MS).catch(() => {});
  }

  /** Flushes and disconnects it, unless it is in use. Resolves to its users if it is. */
  async disconnectIfUnused(): Promise<string[]> {
    const users = await this.host.kernel.users(this.index);
    if (users.length > 0) return users;
    const release = await this.host.kernel.seize(this.index);
    await this.disconnect().finally(release);
    return [];
  }
}
