import { setTimeout as sleep } from 'node:timers/promises';
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { Device, type Host } from './device.js';
import { devicePath } from './kernel.js';

const POLL_MS = 50;
/** Time for `attach` to see the mark and close its socket, for which a disconnection might otherwise wait. */
const KEEPER_NOTICE_MS = 3000;
/** As long as a gateway may take to stop. */
const KEEPER_END_MS = 60_000;

async function hasEnded(device: Device, patienceMs: number): Promise<boolean> {
  for (const endMs = performance.now() + patienceMs; device.isKept && performance.now() < endMs; ) await sleep(POLL_MS);
  return !device.isKept;
}

async function disconnectByForce(device: Device): Promise<void> {
  device.markDetached();
  await hasEnded(device, KEEPER_NOTICE_MS);
  await device.resetInheritedSocket();
  await device.disconnect();
}

async function disconnectInOrder(device: Device): Promise<void> {
  const orForce = 'or add --force and lose what is not yet written';
  const { record, isKept } = device;
  if (record !== undefined && (isKept ? record.state === 'reconnecting' : record.needsProcess)) {
    const remedy = `${isKept ? 'Bring one back' : 'Run `blockgate attach` again'}, ${orForce}`;
    throw new BlockgateError(Errno.ENOTCONN, `${device.path} has no server to flush it to`, remedy);
  }
  const users = await device.disconnectIfUnused().catch((error) => {
    const reason = error instanceof BlockgateError ? error.reason : messageOf(error);
    throw new BlockgateError(errnoOf(error), reason, `See \`blockgate status\`, ${orForce}`);
  });
  if (users.length > 0)
    throw new BlockgateError(Errno.EBUSY, `${device.path} is in use: ${users.join(', ')}`, `End that use, ${orForce}`);
}

/** Resolves once the device is disconnected, and its `attach` has ended. */
export async function detach(host: Host, index: number, isForced: boolean): Promise<void> {
  const device = Device.at(host, index);
  if (device === undefined) {
    const isForeign = host.kernel.attribute(index, 'pid') !== undefined;
    const cause = `${devicePath(index)} ${isForeign ? 'was set up by another program' : 'is not attached'}`;
    const remedy = isForeign ? 'Use that, such as `nbd-client -d`' : '`blockgate status` lists the devices';
    throw new BlockgateError(Errno.ENXIO, cause, remedy);
  }
  host.folder.create();
  await (isForced || device.isDetached ? disconnectByForce : disconnectInOrder)(device);
  if (await hasEnded(device, KEEPER_NOTICE_MS)) return;
  log.warn(`waiting for process ${device.record?.pid}, which kept ${device.path}, to end`);
  if (await hasEnded(device, KEEPER_END_MS)) return;
  const cause = `${device.path} is detached, but process ${device.record?.pid} has not ended`;
  throw new BlockgateError(Errno.ETIMEDOUT, cause, 'Its log says what it waits for');
}
