import { createServer } from 'node:net';
import { log } from '../../../gateway/log.js';
import { messageOf } from '../../../native/errors.js';
import { newControlSocketPath } from '../../monitor/control-sockets.js';
import { ListeningSocket } from '../../serve/listening-socket.js';
import type { Service } from '../service.js';
import { Reception } from './reception.js';

export interface Door {
  /** Resolves once a successor serves. */
  replaced: Promise<unknown>;
  /** Resolves once no handover is under way. */
  close(): Promise<void>;
}

/** Lets a successor find this gateway. */
export async function openDoor(service: Service, stopping: AbortSignal): Promise<Door> {
  try {
    const path = await newControlSocketPath('replace');
    const socket = await ListeningSocket.open({ path });
    const reception = new Reception(service, path, stopping);
    const server = createServer({ pauseOnConnect: true }, (peer) => reception.receive(peer));
    socket.accept(server.on('error', (error) => log.warn(`cannot accept a successor: ${error.message}`)));
    return {
      replaced: reception.replaced,
      async close() {
        socket.close();
        await reception.idle();
      },
    };
  } catch (error) {
    log.warn(`this gateway cannot be replaced without a restart: ${messageOf(error)}`);
    return { replaced: new Promise(() => {}), close: async () => {} };
  }
}
