/** What the kernel's device mapper and ZFS say about their block devices. */
import { constants } from 'node:fs';
import { BlockingCalls } from './blocking-calls.js';
import { systemError } from './errors.js';
import { stringIn } from './ffi.js';
import { HeldFile } from './held-file.js';
import { libc } from './libc.js';

const DM_CONTROL = '/dev/mapper/control';
const DM_DEV_STATUS = 0xc138fd07;
const DM_TABLE_STATUS = 0xc138fd0c;
const DM_TARGET_MSG = 0xc138fd0e;
/** A message follows the sector that picks its target. */
const DM_MESSAGE_AT = 8;
const DM_INTERFACE_VERSION = 4;
const DmFlag = { STATUS_TABLE: 1 << 4, NO_FLUSH: 1 << 11 } as const;
/** Where the fields of `struct dm_ioctl` and `struct dm_target_spec` are. */
const DmRequest = { BYTES: 312, DATA_SIZE: 12, DATA_START: 16, OPEN_COUNT: 24, FLAGS: 28, DEVICE: 40 } as const;
const DmTarget = { BYTES: 40, TYPE: 24 } as const;
const BLKZNAME = 0x8100127d;
const ZFS_NAME_BYTES = 256;

async function ioctlOn(subject: string, path: string, request: number, argument: Buffer): Promise<void> {
  const result = await BlockingCalls.of(subject).promptly(`query ${path}`, () =>
    HeldFile.with(path, constants.O_RDONLY, (file) => file.syscall(libc.ioctl, request, argument)),
  );
  if (result < 0) throw systemError(-result, `query ${path}`);
}

function askMapper(device: string, request: number, argument: Buffer): Promise<void> {
  return ioctlOn(`the mapped device ${device}`, DM_CONTROL, request, argument);
}

function mapperRequest(device: string, flags: number): Buffer {
  const [major = 0n, minor = 0n] = device.split(':').map(BigInt);
  const request = Buffer.alloc(4096);
  request.writeUInt32LE(DM_INTERFACE_VERSION);
  request.writeUInt32LE(request.length, DmRequest.DATA_SIZE);
  request.writeUInt32LE(DmRequest.BYTES, DmRequest.DATA_START);
  request.writeUInt32LE(flags, DmRequest.FLAGS);
  request.writeBigUInt64LE((minor & 0xffn) | (major << 8n) | ((minor >> 8n) << 20n), DmRequest.DEVICE);
  return request;
}

/** How often the device MAJOR:MINOR is open, in any container and by the kernel itself. */
export async function mapperOpenCount(device: string): Promise<number> {
  const request = mapperRequest(device, 0);
  await askMapper(device, DM_DEV_STATUS, request);
  return request.readInt32LE(DmRequest.OPEN_COUNT);
}

/** Does what `dmsetup message` does, to the first target of the device MAJOR:MINOR. */
export function tellMapperTarget(device: string, message: string): Promise<void> {
  const request = mapperRequest(device, 0);
  request.write(message, DmRequest.BYTES + DM_MESSAGE_AT);
  return askMapper(device, DM_TARGET_MSG, request);
}

/** The type and the parameters of the first target of the device MAJOR:MINOR, as `dmsetup` prints them. */
export async function mapperTarget(device: string, report: 'table' | 'status'): Promise<string[]> {
  const request = mapperRequest(device, report === 'table' ? DmFlag.STATUS_TABLE : DmFlag.NO_FLUSH);
  await askMapper(device, DM_TABLE_STATUS, request);
  const target = request.subarray(request.readUInt32LE(DmRequest.DATA_START));
  return [stringIn(target.subarray(DmTarget.TYPE)), ...stringIn(target.subarray(DmTarget.BYTES)).trim().split(' ')];
}

/** The dataset behind a zvol's device. Rejects for any other device. */
export async function zvolNameOf(path: string): Promise<string> {
  const name = Buffer.alloc(ZFS_NAME_BYTES);
  await ioctlOn(`the device ${path}`, path, BLKZNAME, name);
  return stringIn(name);
}
