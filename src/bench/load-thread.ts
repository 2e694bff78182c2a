/** The entry point of a thread that generates load. */
import { type MessagePort, parentPort } from 'node:worker_threads';
import { reactor } from '../../gateway/io/reactor.js';
import { TlsTransport } from '../../gateway/io/tls-transport.js';
import { SocketTransport } from '../../gateway/io/transport.js';
import { NbdClientDevice } from '../../gateway/nbd/client-device.js';
import { RpcEndpoint } from '../../gateway/rpc/rpc.js';
import type { OpenedConnection } from '../sources/remote/connect.js';
import { Load, type Workload } from './load.js';

const service = {
  ready() {},
  /** Ends the thread between two turns, where that is safe even with requests in flight. */
  exit: () => process.exit(),

  /** Its last act is a flush, if it wrote. `connections` come with their index among those of all threads. */
  async run(workload: Workload, phase: Int32Array, answers: Float64Array, connections: [number, OpenedConnection][]) {
    const load = new Load(workload, phase, answers);
    const runOne = async ([index, { fd, tlsSession, terms }]: [number, OpenedConnection]) => {
      const transport = tlsSession === undefined ? new SocketTransport(fd) : new TlsTransport(fd, tlsSession);
      const device = new NbdClientDevice(transport, { ...terms, readOnly: workload.writePercent === 0 });
      await load.run(device, index);
      await device.close();
    };
    await Promise.all(connections.map(runOne));
    return { tallies: load.tallies, latencies: load.latencies.counts, flushLatencies: load.flushLatencies.counts };
  },
};

export type LoadService = typeof service;

reactor.dedicateThread();
new RpcEndpoint(parentPort as MessagePort, () => service);
