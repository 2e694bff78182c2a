/** Gives the register after `bytes`. Formats differ in how they start and finish it. */
function registerFor(polynomial: number): (bytes: Uint8Array, initial: number) => number {
  const table = Uint32Array.from({ length: 256 }, (_, byte) => {
    let remainder = byte;
    for (let bit = 0; bit < 8; bit++) remainder = remainder & 1 ? polynomial ^ (remainder >>> 1) : remainder >>> 1;
    return remainder;
  });
  return (bytes, initial) => {
    let register = initial;
    for (const byte of bytes) register = (table[(register ^ byte) & 0xff] as number) ^ (register >>> 8);
    return register >>> 0;
  };
}

/** zlib's came in Node 20.15. */
export const crc32Register = registerFor(0xedb88320);
/** Castagnoli's. The native one needs Ceph's library. */
export const crc32cRegister = registerFor(0x82f63b78);

export function crc32(bytes: Uint8Array): number {
  return ~crc32Register(bytes, 0xffffffff) >>> 0;
}
