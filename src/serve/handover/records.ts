/** What a gateway tells its successor, as plain data. Every field named `fd` is a descriptor that travels along. */
import type { VolumeState } from '../../../gateway/hosting/hosted-volume.js';
import type { Transcript } from '../../../gateway/io/recording-transport.js';
import type { StreamState } from '../../../gateway/nbd/connection.js';
import type { Session } from '../../../gateway/nbd/session.js';
import type { ClientSocket } from '../client-socket.js';
import type { ListenerRecord } from '../listening-socket.js';
import type { Seat } from '../single-writer.js';
import type { Loss } from './inherited-losses.js';

export interface VolumeRecord {
  id: number;
  source: string;
  identity?: string | undefined;
  readOnly: boolean;
  /** The export whose overlay it is, if it is one. */
  overlayOf?: string | undefined;
  /** The names under which it was asked for. */
  exportNames: string[];
  /** The local file or disk that it writes to, or the file of its overlay, with the writer's claim. */
  claim?: { fd: number } | undefined;
}

export interface HandshakeRecord {
  socket: ClientSocket;
  transcript: Transcript;
}

export interface ConnectionRecord {
  socket: ClientSocket;
  exportName: string;
  volumeId: number;
  session: Session;
  stream: StreamState;
}

/** Sent while the gateway still serves, for its successor to prepare. */
export interface GatewayOffer {
  listeners: ListenerRecord[];
  volumes: VolumeRecord[];
}

/** Sent once it stands still. */
export interface GatewayState {
  volumes: (VolumeRecord & { state: VolumeState })[];
  /** Of volumes that are closed. */
  losses: Loss[];
  handshakes: HandshakeRecord[];
  connections: ConnectionRecord[];
  /** Of the single writers that have to connect again. */
  seats: Seat[];
}
