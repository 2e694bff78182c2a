/** The data of the IDENTITY information, which docs/attach.md describes. */
import { uint16 } from './option-codec.js';

/** Each part is `IDENTITY_PART_BYTES` in hexadecimal, and good only for comparing. */
export interface ExportIdentity {
  /** Equal only for the same volume. */
  volume: string;
  /** Changes whenever that volume may have lost answered writes. */
  epoch: string;
}

export const IDENTITY_PART_BYTES = 16;
const VERSION = 1;
const VOLUME_AT = 2;
const EPOCH_AT = VOLUME_AT + IDENTITY_PART_BYTES;
const END_AT = EPOCH_AT + IDENTITY_PART_BYTES;

export function encodeIdentity({ volume, epoch }: ExportIdentity): Buffer {
  return Buffer.concat([uint16(VERSION), Buffer.from(volume + epoch, 'hex')]);
}

/** Undefined for another version. A later release may add fields at the end without changing that. */
export function decodeIdentity(data: Buffer): ExportIdentity | undefined {
  if (data.length < END_AT || data.readUInt16BE() !== VERSION) return undefined;
  return { volume: data.toString('hex', VOLUME_AT, EPOCH_AT), epoch: data.toString('hex', EPOCH_AT, END_AT) };
}
