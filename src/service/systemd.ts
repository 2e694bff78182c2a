/** The two protocols of a service manager: sd_listen_fds(3) and sd_notify(3). */

import { log } from '../../gateway/log.js';
import { printable } from '../../gateway/printable.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import { sendDatagram } from '../../native/unix-socket.js';
import type { ListenAddress } from '../serve/gateway-config.js';

const FIRST_INHERITED_FD = 3;

/** The listening sockets that this very process was started with. */
export function inheritedListeners(): ListenAddress[] {
  const { LISTEN_PID, LISTEN_FDS = '0' } = process.env;
  if (LISTEN_PID !== String(process.pid)) return [];
  if (!/^\d{1,3}$/.test(LISTEN_FDS))
    throw new BlockgateError(Errno.EINVAL, `LISTEN_FDS is "${LISTEN_FDS}"`, 'It must count the inherited sockets');
  return Array.from({ length: Number(LISTEN_FDS) }, (_, index) => ({ fd: FIRST_INHERITED_FD + index }));
}

function tellManager(message: string): void {
  const path = process.env.NOTIFY_SOCKET;
  if (!path) return;
  try {
    sendDatagram(path, Buffer.from(message));
  } catch (error) {
    log.warn(messageOf(error));
  }
}

/** Tells the service manager, if there is one. `status` is the line that `systemctl status` shows. */
export function notifyManager(state: 'READY' | 'STOPPING', status: string): void {
  tellManager(`${state}=1\nSTATUS=${printable(status)}`);
}

/** From now on the service manager supervises that process, and lets this one end. */
export function announceSuccessor(pid: number): void {
  tellManager(`MAINPID=${pid}\nSTATUS=serving`);
}
