/** The layer behind an NBD URI. */
import type { LayerModule } from '../../../gateway/backends/layer.js';
import { Cleanup } from '../../../gateway/cleanup.js';
import { TlsTransport } from '../../../gateway/io/tls-transport.js';
import { SocketTransport } from '../../../gateway/io/transport.js';
import { Info } from '../../../gateway/nbd/protocol.js';
import { remoteDeviceOn } from '../../../gateway/nbd/remote-device.js';
import { BlockgateError, errnoOf, messageOf } from '../../../native/errors.js';
import { declareResource } from '../../../native/leftovers.js';
import { connectTo } from './connect.js';
import type { NbdTarget } from './nbd-uri.js';

export const openLayer: LayerModule['openLayer'] = (_inner, target, context) =>
  Cleanup.onFailure(async (cleanup) => {
    const options = { infos: [Info.BLOCK_SIZE, Info.IDENTITY], wantsAllocation: true };
    const { fd, tlsSession, terms } = await connectTo(target as NbdTarget, cleanup, options).catch((error) => {
      throw new BlockgateError(errnoOf(error), `${context.label}: ${messageOf(error)}`);
    });
    cleanup.add(declareResource({ kind: 'descriptor', fd }));
    const transport = tlsSession === undefined ? new SocketTransport(fd) : new TlsTransport(fd, tlsSession);
    return remoteDeviceOn(transport, terms, context, cleanup);
  });
