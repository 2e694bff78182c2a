import { CorruptionError, uint64At } from '../../layout/on-disk.js';

/** Reads Ceph's little-endian encoding from the front. Whatever does not fit throws, naming `subject`. */
export class CephDecoder {
  #at = 0;

  constructor(
    private readonly bytes: Buffer,
    private readonly subject: string,
  ) {}

  get isAtEnd(): boolean {
    return this.#at === this.bytes.length;
  }

  /** A decoder for what is left, which this one does not notice. */
  rest(): CephDecoder {
    return new CephDecoder(this.bytes.subarray(this.#at), this.subject);
  }

  take(length: number): Buffer {
    if (length > this.bytes.length - this.#at) throw new CorruptionError(this.subject, 'it ends early');
    this.#at += length;
    return this.bytes.subarray(this.#at - length, this.#at);
  }

  u8(): number {
    return this.take(1).readUInt8();
  }

  u32(): number {
    return this.take(4).readUInt32LE();
  }

  u64(): number {
    return uint64At(this.take(8), 0);
  }

  i64(): number {
    return Number(this.take(8).readBigInt64LE());
  }

  text(): string {
    return this.take(this.u32()).toString();
  }

  optional<Value>(read: () => Value): Value | undefined {
    return this.u8() === 0 ? undefined : read();
  }

  /** `read` must consume something, which bounds the list by the size of the input. */
  list<Item>(read: () => Item): Item[] {
    const items: Item[] = [];
    for (let left = this.u32(); left > 0; left--) items.push(read());
    return items;
  }

  /** Steps over a versioned structure, and returns a decoder for its body. */
  struct(): { version: number; oldestReader: number; body: CephDecoder } {
    const [version, oldestReader] = [this.u8(), this.u8()];
    return { version, oldestReader, body: new CephDecoder(this.take(this.u32()), this.subject) };
  }
}
