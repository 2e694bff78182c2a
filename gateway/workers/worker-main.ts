/** The entry point of a worker thread. */
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { SharedBudget } from '../../cache/budget.js';
import { reportResourcesTo } from '../../native/leftovers.js';
import { sendLogsTo } from '../log.js';
import { preload } from '../preload.js';
import { RpcEndpoint } from '../rpc/rpc.js';
import type { Supervisor } from './worker-service.js';

export interface WorkerData {
  budget: SharedBudget;
  threadIndex: number;
}

const port = parentPort as MessagePort;
const report =
  (method: keyof Supervisor) =>
  (...args: unknown[]) =>
    port.postMessage({ kind: 'call', method, args });
sendLogsTo(report('log'));
reportResourcesTo(report('trackResource'));

// Imported only now, because loading them takes native resources that must be reported.
preload('./worker-service.js', import.meta.url);
const { ThreadCache } = await import('../devices/thread-cache.js');
const { reactor } = await import('../io/reactor.js');
const { WorkerService } = await import('./worker-service.js');

const { budget, threadIndex } = workerData as WorkerData;
reactor.dedicateThread();
const supervisor: RpcEndpoint<Supervisor> = new RpcEndpoint(port, () => service);
const service = new WorkerService(supervisor, new ThreadCache(budget, threadIndex));
