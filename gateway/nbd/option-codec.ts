import { MAX_STRING_BYTES, OptionError } from './protocol.js';

/** Ends one option with an error reply. The handshake goes on. */
export class OptionRefusal extends Error {
  constructor(
    readonly replyType: number,
    message: string,
  ) {
    super(message);
  }
}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export function decodeString(bytes: Buffer): string {
  if (bytes.length > MAX_STRING_BYTES) throw new OptionRefusal(OptionError.TOO_BIG, 'a name is longer than 4096 bytes');
  try {
    if (!bytes.includes(0)) return utf8.decode(bytes);
  } catch {
    // Refused below, like a name with a NUL.
  }
  throw new OptionRefusal(OptionError.INVALID, 'a name must be UTF-8 without NUL');
}

/** Reads the fields of an option's data, and refuses data that is too short or too long for them. */
export class OptionData {
  #at = 0;

  constructor(private readonly data: Buffer) {}

  #take(length: number): Buffer {
    if (length > this.data.length - this.#at) {
      throw new OptionRefusal(OptionError.INVALID, "the option's data is shorter than its fields say");
    }
    this.#at += length;
    return this.data.subarray(this.#at - length, this.#at);
  }

  uint16(): number {
    return this.#take(2).readUInt16BE();
  }

  uint32(): number {
    return this.#take(4).readUInt32BE();
  }

  string(): string {
    return decodeString(this.#take(this.uint32()));
  }

  list<Item>(count: number, readItem: () => Item): Item[] {
    const items: Item[] = [];
    while (items.length < count) items.push(readItem());
    return items;
  }

  expectEnd(): void {
    if (this.#at < this.data.length) throw new OptionRefusal(OptionError.INVALID, 'the option has surplus data');
  }
}

export function uint16(value: number): Buffer {
  return Buffer.of(value >>> 8, value);
}

export function uint32(value: number): Buffer {
  return Buffer.of(value >>> 24, value >>> 16, value >>> 8, value);
}

export function uint64(value: number | bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}

export function countedString(text: string): Buffer {
  return Buffer.concat([uint32(Buffer.byteLength(text)), Buffer.from(text)]);
}
