/** Tells files that hold a disk in some other form than raw, by their first bytes. */

export const HEADER_BYTES = 512;

export interface ContainerFormat {
  /** Completes the sentence "it looks like ...". */
  name: string;
  /** How to get a raw disk out of it. */
  remedy: string;
  /** Of the source that reads it, if that can also take a raw file. */
  prefix?: string;
}

const image = (name: string, driver: string) => ({
  name: `a ${name} image`,
  remedy: `Convert it with \`qemu-img convert -f ${driver} -O raw\`, or serve it with qemu-nbd and name that URI`,
});
const QCOW2 = { name: 'a qcow2 image', remedy: 'For the disk inside it, put qcow2: before its name' };
const VMDK = { name: 'a VMDK image', remedy: 'For the disk inside it, put vmdk: before the name of its descriptor' };
const rbdStream = (name: string) => ({
  name,
  remedy: 'For the disk inside it, put rbd-export: before its name, and any later diffs behind it',
  prefix: 'rbd-export',
});
const packed = (name: string, command = `${name} -d`) => ({
  name: `a file compressed with ${name}`,
  remedy: `Unpack it with \`${command}\``,
});

/** The signature as Latin-1, its offset, and what it marks. The first that matches counts. */
const SIGNATURES: [string, number, ContainerFormat][] = [
  ['QFI\xfb\0\0\0\x01', 0, image('qcow', 'qcow')],
  ['QFI\xfb', 0, QCOW2],
  ['QED\0', 0, image('QED', 'qed')],
  ['KDMV', 0, VMDK],
  ['COWD', 0, VMDK],
  ['\xbe\xba\xfe\xca\0\0\0\0', 0, VMDK],
  ['vhdxfile', 0, image('VHDX', 'vhdx')],
  ['conectix', 0, image('VHD', 'vpc')],
  ['\x7f\x10\xda\xbe', 64, image('VDI', 'vdi')],
  ['WithoutFreeSpace', 0, image('Parallels', 'parallels')],
  ['WithouFreSpacExt', 0, image('Parallels', 'parallels')],
  ['\x1f\x8b\x08', 0, packed('gzip')],
  ['\xfd7zXZ\0', 0, packed('xz')],
  ['\x28\xb5\x2f\xfd', 0, packed('zstd')],
  // pzstd starts with a frame that readers skip.
  ['\x50\x2a\x4d\x18\x04\0\0\0', 0, packed('zstd')],
  ['\x04\x22\x4d\x18', 0, packed('lz4')],
  ['\x02\x21\x4c\x18', 0, packed('lz4')],
  ['\x89LZO\0\r\n', 0, packed('lzop')],
  ['LZIP\x01', 0, packed('lzip')],
  ['PK\x03\x04', 0, packed('zip', 'unzip')],
  ['7z\xbc\xaf\x27\x1c', 0, packed('7z', '7z x')],
  [
    'ustar',
    257,
    {
      name: 'a tar archive, such as an OVA',
      remedy: 'Unpack it with `tar -xf`; with vmdk: before its name, its disks are listed',
    },
  ],
  ['rbd image v2\n', 0, rbdStream('an rbd export in format 2')],
  ['rbd diff v', 0, rbdStream('an rbd export-diff stream')],
];

const PATTERNS: [RegExp, ContainerFormat][] = [
  [/^BZh[1-9]1AY&SY/, packed('bzip2')],
  [/^(\xef\xbb\xbf)?\s*# Disk DescriptorFile|^(#.*\r?\n|\s)*version=[1-3]\r?\n/, VMDK],
  [/^\]\0\0..(\xff{8}|.{6}\0\0)(?<!\0{10})/s, packed('lzma')],
];

export function containerFormatOf(header: Buffer): ContainerFormat | undefined {
  const text = header.toString('latin1');
  const signed = SIGNATURES.find(([signature, offset]) => text.startsWith(signature, offset));
  return signed?.[2] ?? PATTERNS.find(([pattern]) => pattern.test(text))?.[1];
}
