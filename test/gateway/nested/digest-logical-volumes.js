/** Prints what Blockgate finds on a disk: a line for each logical volume, as sha1sum would, and for each warning. */
import { createHash } from 'node:crypto';
import { openDevice } from '#dist/gateway/backends/open-device.js';
import { SliceDevice } from '#dist/gateway/devices/slice-device.js';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { readPartitions } from '#dist/gateway/layout/partitions.js';
import { sendLogsTo } from '#dist/gateway/log.js';
import { readLogicalVolumes } from '#dist/gateway/nested/lvm.js';

sendLogsTo((_level, message) => console.log(`warning: ${message}`));
const disk = await openDevice({ kind: 'local', path: process.argv[2], readOnly: true });
const slices = (await readPartitions(disk)).map(({ offset, length }) => new SliceDevice(disk, offset, length));
for (const { group, name, device } of await readLogicalVolumes([disk, ...slices])) {
  const bytes = await readBytes(device, 0, device.sizeBytes);
  console.log(`ours: ${createHash('sha1').update(bytes).digest('hex')}  /dev/${group}/${name}`);
}
await disk.close();
