import { CONTROL_CHARACTERS } from '../../gateway/printable.js';
import { BlockgateError, Errno } from '../../native/errors.js';

export interface GuestDisk {
  exportName: string;
  address: { host: string; port: number } | { path: string };
  /** The disk's name in the guest, such as vdb. */
  target: string;
  readOnly: boolean;
}

/** XML has no way to write these, not even as references. */
const NOT_IN_XML = /[^\t\n\r -\ufffd\u{10000}-\u{10ffff}]/u;

function quoted(text: string): string {
  if (NOT_IN_XML.test(text)) {
    const remedy = 'Serve it under a plain name, as NAME=SOURCE, and on a plain address';
    throw new BlockgateError(Errno.EINVAL, `"${text}" holds a control character that XML cannot carry`, remedy);
  }
  const reference = (special: string) => `&#${special.charCodeAt(0)};`;
  return `'${text.replace(/[&<>'"]/g, reference).replace(CONTROL_CHARACTERS, reference)}'`;
}

/** The element that `virsh attach-device` takes to give a guest an export. */
export function diskElement({ exportName, address, target, readOnly }: GuestDisk): string {
  const host =
    'path' in address
      ? `transport='unix' socket=${quoted(address.path)}`
      : `name=${quoted(address.host)} port='${address.port}'`;
  return [
    "<disk type='network' device='disk'>",
    "  <driver name='qemu' type='raw' cache='none' discard='unmap'/>",
    `  <source protocol='nbd' name=${quoted(exportName)}>`,
    `    <host ${host}/>`,
    '  </source>',
    `  <target dev=${quoted(target)} bus='${target.startsWith('sd') ? 'scsi' : 'virtio'}'/>`,
    ...(readOnly ? ['  <readonly/>'] : []),
    '</disk>',
  ].join('\n');
}
