export interface GuestDisk {
  exportName: string;
  address: { host: string; port: number } | { path: string };
  /** The disk's name in the guest, such as vdb. */
  target: string;
  readOnly: boolean;
}

const quoted = (text: string) => `'${text.replace(/[&<>'"\t\n\r]/g, (special) => `&#${special.charCodeAt(0)};`)}'`;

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
