/** The forms of VMDK that qemu-img reads but does not make. `grains` maps a grain's number to its bytes, or to 'zero'. */
import { deflateSync } from 'node:zlib';

export const descriptorWith = (lines, { cid = 'abc', parentCid = 'ffffffff', parent, type = 'vmfs' } = {}) =>
  [
    ...['# Disk DescriptorFile', 'version=1', `CID=${cid}`, `parentCID=${parentCid}`, `createType="${type}"`],
    ...(parent ? [`parentFileNameHint="${parent}"`] : []),
    ...lines,
    '',
  ].join('\n');

/** Hands out the sectors of a file in turn. */
class Sectors {
  #parts = [];
  count = 0;

  add(sectorCount, contents) {
    const bytes = Buffer.alloc(sectorCount * 512);
    contents?.copy(bytes);
    this.#parts.push(bytes);
    this.count += sectorCount;
    return { bytes, sector: this.count - sectorCount };
  }

  join() {
    return Buffer.concat(this.#parts);
  }
}

const put64 = (bytes, at, value) => bytes.writeBigUInt64LE(BigInt(value), at);

/** Grains of one sector. */
export function vmfsSparse(sectorCount, grains) {
  const file = new Sectors();
  const [header, directory] = [file.add(4, Buffer.from('COWD')), file.add(1)];
  for (const [index, value] of [1, 3, sectorCount, 1, directory.sector, Math.ceil(sectorCount / 4096)].entries())
    header.bytes.writeUInt32LE(value, 4 + 4 * index);
  const tables = [];
  for (const [number, bytes] of grains) {
    tables[number >> 12] ??= file.add(32);
    directory.bytes.writeUInt32LE(tables[number >> 12].sector, 4 * (number >> 12));
    tables[number >> 12].bytes.writeUInt32LE(file.add(1, bytes).sector, 4 * (number % 4096));
  }
  return file.join();
}

/** Grains of 4 KiB, in up to two tables. They are stored from number 4090 on, so that both parts of that number count. */
export function seSparse(sectorCount, grains, firstStored = 4090) {
  const file = new Sectors();
  const [header, volatile, directory, tables] = [file.add(1), file.add(1), file.add(1), file.add(128)];
  const fields = {
    0: 0xcafebabe,
    8: 0x200000001,
    16: sectorCount,
    24: 8,
    32: 64,
    80: 1,
    88: 1,
    128: 2,
    136: 1,
    144: 3,
  };
  for (const [at, value] of Object.entries({ ...fields, 152: 128, 192: file.count })) put64(header.bytes, +at, value);
  put64(volatile.bytes, 0, 0xcafecafe);
  file.add(8 * firstStored);
  let stored = BigInt(firstStored);
  for (const [number, bytes] of grains) {
    const table = 1 - (number >> 12);
    put64(directory.bytes, 8 * (number >> 12), (1n << 60n) + BigInt(table));
    const at = 8 * (4096 * table + (number % 4096));
    if (bytes === 'zero') {
      put64(tables.bytes, at, BigInt(1 + (number % 2)) << 60n);
    } else {
      put64(tables.bytes, at, (3n << 60n) + ((stored % 4096n) << 48n) + stored++ / 4096n);
      file.add(8, bytes);
    }
  }
  return file.join();
}

/** Grains of 64 KiB, in one table. As in an OVA's disk, the directory comes last. */
export function streamWithFooter(sectorCount, grains) {
  const file = new Sectors();
  const header = file.add(1, Buffer.from('KDMV\x03\0\0\0\x01\0\x03\0', 'latin1')).bytes;
  const text = descriptorWith([`RDONLY ${sectorCount} SPARSE "as made.vmdk"`], { type: 'streamOptimized' });
  file.add(1, Buffer.from(text));
  for (const [at, value] of [
    [12, sectorCount],
    [20, 128],
    [28, 1],
    [36, 1],
    [56, 2n ** 64n - 1n],
    [64, 2],
  ])
    put64(header, at, value);
  header.writeUInt32LE(512, 44);
  header.write('\n \r\n\x01', 73, 'latin1');
  const table = Buffer.alloc(2048);
  for (const [number, bytes] of grains) {
    const packed = Buffer.concat([Buffer.alloc(12), deflateSync(bytes)]);
    put64(packed, 0, number * 128);
    packed.writeUInt32LE(packed.length - 12, 8);
    table.writeUInt32LE(file.add(Math.ceil(packed.length / 512), packed).sector, 4 * number);
  }
  const marked = (type, count, contents) => {
    file.add(1, Buffer.from(Uint32Array.of(count, 0, 0, type).buffer));
    return file.add(count, contents);
  };
  const directory = marked(2, 1, Buffer.from(Uint32Array.of(marked(1, 4, table).sector).buffer));
  put64(marked(3, 1, header).bytes, 56, directory.sector);
  file.add(1);
  return file.join();
}
