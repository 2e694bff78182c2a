import { isDeepStrictEqual } from 'node:util';
import { BlockgateError, Errno, errnoOf } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import type { BlockDevice, Completion } from '../../device.js';
import { DeviceWrapper } from '../../devices/base.js';
import { readBytes } from '../../io/device-io.js';
import { reactor } from '../../io/reactor.js';
import type { LayerContext } from '../layer.js';
import { LuksHeader } from './header.js';
import type { Unlocked } from './unlock.js';

const TRUST_MS = 1000;
/** What a header can be refused with, as against a read of it that fails. */
const REFUSALS: number[] = [Errno.EINVAL, Errno.EBADMSG, Errno.ENOTSUP];

/** A new UUID, or a conversion between the versions, leaves the data as it is. */
const withoutNames = (layout: object) => ({ ...layout, uuid: '', version: '' });

/**
 * The wrong key gives noise, and no error. So this fails all I/O once the volume was formatted or encrypted anew, which
 * cryptsetup does whatever locks there are. A change of passphrases does no harm.
 */
export class HeaderGuard extends DeviceWrapper {
  #start: Buffer;
  #trustedUntilMs = 0;
  #checking: Promise<void> | undefined;
  #loss: BlockgateError | undefined;

  constructor(
    inner: BlockDevice,
    private readonly unlocked: Unlocked,
    private readonly context: Pick<LayerContext, 'label' | 'onLost'>,
  ) {
    super(inner);
    this.#start = unlocked.start;
  }

  #stillFits(): Promise<boolean> {
    const { layout, key } = this.unlocked;
    return LuksHeader.copyOf(this.inner, this.context.label, async (header) => {
      const found = await header
        .load()
        .catch((error) => (REFUSALS.includes(errnoOf(error)) ? {} : Promise.reject(error)));
      return isDeepStrictEqual(withoutNames(found), withoutNames(layout)) && header.hasKey(key);
    });
  }

  async #compare(): Promise<void> {
    if (this.#loss !== undefined) throw this.#loss;
    const askedAtMs = performance.now();
    const start = await readBytes(this.inner, 0, this.#start.length);
    if (!start.equals(this.#start) && !(await this.#stillFits())) {
      const cause = `${this.context.label} was formatted or encrypted anew while in use`;
      this.#loss = new BlockgateError(Errno.ESTALE, cause, 'Open it again once that is done');
      this.context.onLost?.(this.#loss);
      throw this.#loss;
    }
    this.#start = start;
    this.#trustedUntilMs = askedAtMs + TRUST_MS;
  }

  #check(): Promise<void> {
    reactor.yieldToNode();
    this.#checking ??= this.#compare().finally(() => {
      this.#checking = undefined;
    });
    return this.#checking;
  }

  #afterCheck(start: () => void, done: Completion): void {
    this.#check().then(start, () => done.complete(Errno.EIO));
  }

  get #isTrusted(): boolean {
    return this.#loss === undefined && reactor.nowMs < this.#trustedUntilMs;
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#isTrusted) this.inner.read(offset, length, address, done);
    else this.#afterCheck(() => this.inner.read(offset, length, address, done), done);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#isTrusted) this.inner.write(offset, length, address, done);
    else this.#afterCheck(() => this.inner.write(offset, length, address, done), done);
  }

  /** What was written since the last look at the header is lost, if that has changed. */
  override flush(done: Completion): void {
    if (this.#isTrusted || this.readOnly) this.inner.flush(done);
    else this.#afterCheck(() => this.inner.flush(done), done);
  }

  override async refresh(): Promise<void> {
    await this.inner.refresh();
    await this.#check();
  }
}
