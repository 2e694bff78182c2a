const TABLE = Uint32Array.from({ length: 256 }, (_, byte) => {
  let remainder = byte;
  for (let bit = 0; bit < 8; bit++) remainder = remainder & 1 ? 0xedb88320 ^ (remainder >>> 1) : remainder >>> 1;
  return remainder;
});

/** The CRC-32 register after `bytes`. Formats differ in how they start and finish it. (zlib's came in Node 20.15.) */
export function crc32Register(bytes: Uint8Array, initial: number): number {
  let register = initial;
  for (const byte of bytes) register = (TABLE[(register ^ byte) & 0xff] as number) ^ (register >>> 8);
  return register >>> 0;
}

export function crc32(bytes: Uint8Array): number {
  return ~crc32Register(bytes, 0xffffffff) >>> 0;
}
