/** An OVA is a tar archive. Blockgate does not read inside one, but says what to take out. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { stringIn } from '../../../../native/ffi.js';
import { alignUp } from '../../../../native/memory.js';
import { hasTextAt, SECTOR_BYTES } from '../../../layout/on-disk.js';
import type { Container } from '../container.js';

const Field = { NAME_BYTES: 100, SIZE: 124, SIZE_END: 136, MAGIC: 257 } as const;
const MAX_MEMBERS = 256;

export const isTar = (header: Buffer) => hasTextAt(header, Field.MAGIC, 'ustar');

/** From 8 GiB on, the octal digits give way to a binary number. */
function memberBytes(header: Buffer): number {
  if (header.readUInt8(Field.SIZE) === 0x80) return header.readUIntBE(Field.SIZE_END - 6, 6);
  return Math.max(0, Number.parseInt(header.toString('latin1', Field.SIZE, Field.SIZE_END), 8) || 0);
}

export async function refusalOfOva(container: Container): Promise<BlockgateError> {
  const disks: string[] = [];
  for (let at = 0, count = 0; at + SECTOR_BYTES <= container.device.sizeBytes && count < MAX_MEMBERS; count++) {
    const header = await container.read(at, SECTOR_BYTES, 'archive');
    if (!isTar(header)) break;
    const name = stringIn(header.subarray(0, Field.NAME_BYTES));
    if (/\.vmdk(\.gz)?$/i.test(name)) disks.push(JSON.stringify(name));
    at += SECTOR_BYTES + alignUp(memberBytes(header), SECTOR_BYTES);
  }
  const cause = `${container.label} is an OVA or another tar archive, with these disks: ${disks.join(', ') || 'none'}`;
  return new BlockgateError(Errno.EINVAL, cause, 'Unpack one with `tar -xf ARCHIVE DISK`, and write vmdk:DISK');
}
