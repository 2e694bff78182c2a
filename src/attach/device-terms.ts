/** What a device was set up for, and whether a server's offer is still that. */
import { createHash, randomBytes } from 'node:crypto';
import type { ExportOffer } from '../../gateway/nbd/client-handshake.js';
import type { ExportIdentity } from '../../gateway/nbd/identity-info.js';
import { ExportFlag } from '../../gateway/nbd/protocol.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { alignDown, KIB, SYSTEM_PAGE_BYTES } from '../../native/memory.js';
import { formatSize } from '../text/units.js';

/** Fixed for the life of a device. The kernel keeps it, as the device's identifier, for whoever comes next. */
export interface DeviceTerms {
  /** The version of this format. */
  blockgate: 1;
  /** Tells this use of the device from every other. */
  token: string;
  /** Equal for two commands that name the same targets in the same way. */
  targetsKey: string;
  /** Absent if the server gives none. */
  identity?: ExportIdentity | undefined;
  /** A digest of the description, which is all that such a server may have in its place. */
  description?: string | undefined;
  /** The `ExportFlag` bits that the kernel was given. */
  flags: number;
  blockBytes: number;
  maxRequestBytes?: number | undefined;
}

export interface DeviceWishes {
  targetsKey: string;
  readOnly: boolean;
  blockBytes?: number | undefined;
}

const SECTOR_BYTES = 512;
/** The driver never sends more, so a limit from here up does not matter. */
const LARGEST_REQUEST_BYTES = 32768 * KIB;
const { HAS_FLAGS, READ_ONLY, FLUSH, FUA, TRIM, WRITE_ZEROES } = ExportFlag;
const WRITE_FEATURES = { FLUSH, FUA, TRIM, WRITE_ZEROES };

export const shortDigest = (text: string) => createHash('sha256').update(text).digest('hex').slice(0, 16);
export const isReadOnly = ({ flags }: DeviceTerms) => (flags & READ_ONLY) !== 0;
export const usableBytes = ({ blockBytes }: DeviceTerms, { sizeBytes }: ExportOffer) =>
  alignDown(sizeBytes, blockBytes);

export function termsFor(offer: ExportOffer, wishes: DeviceWishes): DeviceTerms {
  const { identity, description, minBlockBytes = 1, maxPayloadBytes = LARGEST_REQUEST_BYTES } = offer;
  const { targetsKey, blockBytes = Math.max(SECTOR_BYTES, minBlockBytes) } = wishes;
  if (blockBytes < minBlockBytes || blockBytes > SYSTEM_PAGE_BYTES) {
    const cause = `the server needs blocks of ${minBlockBytes} bytes`;
    const remedy = minBlockBytes > SYSTEM_PAGE_BYTES ? 'The kernel has none beyond a page' : 'Leave out --block-size';
    throw new BlockgateError(Errno.EINVAL, cause, remedy);
  }
  if (offer.sizeBytes < blockBytes || !Number.isSafeInteger(offer.sizeBytes)) {
    const cause = `the export has ${offer.sizeBytes} bytes`;
    throw new BlockgateError(Errno.EINVAL, cause, `A device needs at least ${blockBytes}, and less than 2^53`);
  }
  const access = wishes.readOnly || offer.readOnly ? READ_ONLY : offer.flags & (FLUSH | FUA | TRIM | WRITE_ZEROES);
  return {
    blockgate: 1,
    token: randomBytes(8).toString('hex'),
    targetsKey,
    identity,
    description: description && shortDigest(description),
    flags: HAS_FLAGS | access,
    blockBytes,
    maxRequestBytes: maxPayloadBytes < LARGEST_REQUEST_BYTES ? maxPayloadBytes : undefined,
  };
}

/** Undefined for the identifier of another program, or of a release with another format. */
export function parseTerms(identifier: string): DeviceTerms | undefined {
  try {
    const terms = JSON.parse(identifier);
    return terms.blockgate === 1 && /^[\da-f]+$/.test(terms.token) ? terms : undefined;
  } catch {
    return undefined;
  }
}

/** A server answers, but a device cannot go on with what it offers. */
export class UnfitOffer extends BlockgateError {
  constructor(cause: string) {
    super(Errno.ESTALE, cause);
  }
}

/** The same volume, which may lack writes that the device was told are done. No wait will bring them back. */
export class LostWrites extends UnfitOffer {
  constructor() {
    super('the volume may have lost writes that were answered');
  }
}

export function checkSameVolume({ identity, description }: DeviceTerms, offer: ExportOffer): void {
  if (identity?.volume !== offer.identity?.volume)
    throw new UnfitOffer(offer.identity ? 'it serves another volume' : 'it does not say which volume it serves');
  if (identity?.epoch !== offer.identity?.epoch) throw new LostWrites();
  if (identity === undefined && description !== (offer.description && shortDigest(offer.description)))
    throw new UnfitOffer('its export has another description');
}

/** Throws unless a device of `sizeBytes` can go on with `offer`. The kernel takes no new flags or limits. */
export function checkOffer(terms: DeviceTerms, sizeBytes: number, offer: ExportOffer): void {
  checkSameVolume(terms, offer);
  if (offer.sizeBytes < sizeBytes)
    throw new UnfitOffer(`its export has shrunk from ${formatSize(sizeBytes)} to ${formatSize(offer.sizeBytes)}`);
  const { minBlockBytes = 1, maxPayloadBytes = LARGEST_REQUEST_BYTES } = offer;
  if (minBlockBytes > terms.blockBytes || maxPayloadBytes < (terms.maxRequestBytes ?? LARGEST_REQUEST_BYTES))
    throw new UnfitOffer('it has stricter limits on requests');
  if (isReadOnly(terms)) return;
  if (offer.readOnly) throw new UnfitOffer('it only allows reading');
  const lacking = Object.entries(WRITE_FEATURES).find(([, flag]) => terms.flags & flag & ~offer.flags);
  if (lacking !== undefined) throw new UnfitOffer(`it lacks ${lacking[0]}`);
  if (offer.flags & FLUSH & ~terms.flags) throw new UnfitOffer('it needs flushes, which the device does not send');
}
