/** A message as bytes: a header, JSON, and the byte strings that the JSON refers to. Descriptors follow apart. */
import { BlockgateError, Errno } from '../../../native/errors.js';

const MAGIC = 'BGHO';
export const HEADER_BYTES = 16;

export interface FrameHeader {
  jsonBytes: number;
  bodyBytes: number;
  descriptorCount: number;
}

export function malformed(what: string): BlockgateError {
  return new BlockgateError(Errno.EPROTO, `the other process sent ${what}`, 'Restart the gateway instead');
}

/** A field named `fd` becomes a place in `fds`, and a byte string `{"$bytes": [OFFSET, LENGTH]}`. */
export function encodeFrame(message: object): { bytes: Buffer; fds: number[] } {
  const fds: number[] = [];
  const strings: Uint8Array[] = [];
  let stringBytes = 0;
  function replace(this: Record<string, unknown>, key: string, value: unknown): unknown {
    // By now a Buffer would have turned itself into a list of numbers.
    const original = this[key];
    if (key === 'fd') return fds.push(value as number) - 1;
    if (!(original instanceof Uint8Array)) return value;
    strings.push(original);
    stringBytes += original.length;
    return { $bytes: [stringBytes - original.length, original.length] };
  }
  const json = Buffer.from(JSON.stringify(message, replace));
  const header = Buffer.alloc(HEADER_BYTES, MAGIC);
  header.writeUInt32BE(json.length, 4);
  header.writeUInt32BE(stringBytes, 8);
  header.writeUInt32BE(fds.length, 12);
  return { bytes: Buffer.concat([header, json, ...strings]), fds };
}

export function decodeHeader(header: Buffer): FrameHeader {
  if (header.toString('latin1', 0, MAGIC.length) !== MAGIC) throw malformed('something that is no handover');
  const jsonBytes = header.readUInt32BE(4);
  return { jsonBytes, bodyBytes: jsonBytes + header.readUInt32BE(8), descriptorCount: header.readUInt32BE(12) };
}

export function decodeBody({ jsonBytes }: FrameHeader, body: Buffer, fds: number[]): unknown {
  const revive = (key: string, value: { $bytes?: [number, number] } | null) => {
    if (key === 'fd') return fds[Number(value)];
    if (value?.$bytes === undefined) return value;
    const [offset, length] = value.$bytes;
    const string = body.subarray(jsonBytes + offset, jsonBytes + offset + length);
    // A copy, or a worker would be sent the whole body with it.
    return string.length === length ? new Uint8Array(string) : undefined;
  };
  try {
    return JSON.parse(body.toString('utf8', 0, jsonBytes), revive);
  } catch {
    throw malformed('a message that is not JSON');
  }
}
