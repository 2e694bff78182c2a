import { randomUUID } from 'node:crypto';
import { addTo, CacheCounter } from '../../cache/contracts.js';
import { BlockgateError, describeErrno, Errno } from '../../native/errors.js';
import type { LayerContext } from '../backends/layer.js';
import type { Cleanup } from '../cleanup.js';
import { type BlockDevice, type Completion, MAX_DEVICE_BYTES, type Range, ZeroFlag } from '../device.js';
import { withByteAccess } from '../devices/unaligned.js';
import { completeWith, writeZeroes } from '../io/device-io.js';
import type { Transport } from '../io/transport.js';
import { log } from '../log.js';
import { NbdClientDevice, type SentRequest } from './client-device.js';
import type { ExportOffer } from './client-handshake.js';
import { Command, ExportFlag } from './protocol.js';

/** The protocol's limit. */
const MAX_MIN_BLOCK_BYTES = 65536;
/** A program that copies would have a reason logged for every block. */
const MAX_LOGGED_REASONS = 10;
const CHANGES: number[] = [Command.WRITE, Command.WRITE_ZEROES];

/**
 * An export of any server: it makes up for the commands that the server lacks. It never reconnects, since what
 * answers then may be another disk, or may have lost writes.
 */
class RemoteDevice extends NbdClientDevice {
  readonly #loggedReasons = new Set<string>();
  #changedBytes = 0;
  #flushedBytes = 0;
  #loss: BlockgateError | undefined;

  constructor(
    transport: Transport,
    private readonly offer: ExportOffer,
    private readonly context: LayerContext,
    private readonly connection: Cleanup,
  ) {
    super(transport, { ...offer, readOnly: offer.readOnly || context.readOnly });
  }

  #offers(flag: number): boolean {
    return (this.offer.flags & flag) !== 0;
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    if (flags & ZeroFlag.FAST_ONLY && !this.#offers(ExportFlag.FAST_ZERO)) done.complete(Errno.ENOTSUP);
    else if (this.#offers(ExportFlag.WRITE_ZEROES)) super.zero(offset, length, flags, done);
    else completeWith(writeZeroes(this, offset, length), done);
  }

  override trim(offset: number, length: number, done: Completion): void {
    if (this.#offers(ExportFlag.TRIM)) super.trim(offset, length, done);
    else done.complete(0);
  }

  override flush(done: Completion): void {
    const coveredBytes = this.#changedBytes;
    const flushed = {
      complete: (errno: number) => {
        if (errno === 0) this.#flushedBytes = Math.max(this.#flushedBytes, coveredBytes);
        done.complete(errno);
      },
    };
    if (this.#loss !== undefined && coveredBytes === this.#flushedBytes) done.complete(0);
    else if (this.#offers(ExportFlag.FLUSH) || this.#loss !== undefined) super.flush(flushed);
    else flushed.complete(0);
  }

  override dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    return super.dataRanges(offset, length, maxRanges).catch(() => {
      if (this.#loss !== undefined) throw this.#loss;
      this.#logReason('cannot tell its holes, so they count as data');
      return [{ offset, length }];
    });
  }

  override finished(request: SentRequest): void {
    const { errno, command, length, errorText } = request;
    if (errno === 0 && CHANGES.includes(command)) this.#changedBytes += length;
    if (errno !== 0 && errno !== Errno.ENOTSUP && this.#loss === undefined)
      this.#logReason(`fails a request: ${errorText || describeErrno(errno)}`);
    // A server that shuts down waits for its clients to leave.
    if (errno === Errno.ESHUTDOWN) this.broken('the server is shutting down');
    else super.finished(request);
  }

  #logReason(text: string): void {
    if (this.#loggedReasons.size === MAX_LOGGED_REASONS || this.#loggedReasons.has(text)) return;
    this.#loggedReasons.add(text);
    log.warn(`the server of ${this.context.label} ${text}`);
  }

  protected override onLost(fault = 'the server has closed it'): void {
    const { label, counters, onLost } = this.context;
    const unflushedBytes = this.#changedBytes - this.#flushedBytes;
    const stake = unflushedBytes > 0 ? `, and ${unflushedBytes} bytes that were not flushed may be too` : '';
    this.#loss = new BlockgateError(Errno.EIO, `the connection to ${label} is lost (${fault})${stake}`);
    if (counters !== undefined) addTo(counters, CacheCounter.UNREPORTED_LOST_BYTES, unflushedBytes);
    onLost?.(this.#loss, unflushedBytes === 0);
  }

  override async refresh(): Promise<void> {
    if (this.#loss !== undefined) throw this.#loss;
  }

  override close(): Promise<void> {
    return super.close().finally(() => this.connection.run());
  }
}

function checkOffer({ sizeBytes, minBlockBytes = 1, maxPayloadBytes = Infinity }: ExportOffer, label: string): void {
  const refusal = (flaw: string) => new BlockgateError(Errno.EPROTO, `${label} ${flaw}`, "Check its server's settings");
  const isPowerOfTwo = Number.isInteger(Math.log2(minBlockBytes));
  if (sizeBytes > MAX_DEVICE_BYTES) throw refusal('is larger than 2^53 bytes');
  if (!isPowerOfTwo || minBlockBytes > Math.min(MAX_MIN_BLOCK_BYTES, maxPayloadBytes))
    throw refusal(`takes blocks of ${minBlockBytes} to ${maxPayloadBytes} bytes, which the protocol does not allow`);
  if (sizeBytes % minBlockBytes !== 0)
    throw refusal(`has ${sizeBytes} bytes, the last of which cannot be read in its blocks of ${minBlockBytes}`);
}

/** Closing the device runs `connection`, which closes the transport. */
export function remoteDeviceOn(
  transport: Transport,
  offer: ExportOffer,
  context: LayerContext,
  connection: Cleanup,
): BlockDevice {
  const { label, readOnly, onEpoch } = context;
  checkOffer(offer, label);
  if (!readOnly && !offer.readOnly && (offer.flags & ExportFlag.FLUSH) === 0)
    log.warn(`the server of ${label} cannot flush, so nothing shows when a write is safe from a crash of its host`);
  // Only another Blockgate tells whether it is the same disk as before, with all its writes.
  onEpoch?.(offer.identity ? offer.identity.volume + offer.identity.epoch : randomUUID());
  return withByteAccess(new RemoteDevice(transport, offer, context, connection), offer.minBlockBytes ?? 1);
}
