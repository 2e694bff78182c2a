/** The two protocols of a service manager: sd_listen_fds(3) and sd_notify(3). */

import { log } from '../../gateway/log.js';
import { printable } from '../../gateway/printable.js';
import { sendDatagram } from '../../native/datagram.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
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

/** Tells the service manager, if there is one. `status` is the line that `systemctl status` shows. */
export function notifyManager(state: 'READY' | 'STOPPING', status: string): void {
  const path = process.env.NOTIFY_SOCKET;
  if (!path) return;
  try {
    sendDatagram(path, Buffer.from(`${state}=1\nSTATUS=${printable(status)}`));
  } catch (error) {
    log.warn(messageOf(error));
  }
}
