import { EventEmitter } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Budget } from '../../cache/budget.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { NativeResource } from '../../native/leftovers.js';
import { withDeadline } from '../deadline.js';
import { log } from '../log.js';
import { RpcEndpoint } from '../rpc/rpc.js';
import { freeLeftovers } from './free-leftovers.js';
import { Tenants } from './tenants.js';
import type { WorkerData } from './worker-main.js';
import type { Supervisor, WorkerService } from './worker-service.js';

/** Garbage on the data path dies young, so a small nursery is as fast and keeps the resident size down. */
const NURSERY_MB = 8;
const STOP_PATIENCE_MS = 3000;

interface WorkerEvents {
  volumeLost: [volumeId: number, reason: string];
  /** `freed` resolves once its volumes can be opened again. */
  crash: [freed: Promise<void>];
}

/** One worker thread, from its start to its end. A crashed one is replaced, never restarted. */
export class WorkerHandle extends EventEmitter<WorkerEvents> {
  readonly rpc: RpcEndpoint<WorkerService>;
  readonly thread: Worker;
  /** Resolves once the thread has ended and what it held is freed. */
  readonly freed: Promise<void>;
  hasEnded = false;
  readonly tenants = new Tenants((mayBlock) => this.rpc.call('allowBlocking', mayBlock));
  #isStopping = false;

  constructor(readonly data: WorkerData) {
    super();
    this.setMaxListeners(0);
    const resources = new Map<number, NativeResource>();
    const supervisor: Supervisor = {
      log: (level, message, fields) => log[level](message, fields),
      trackResource: (id, resource) => (resource === undefined ? resources.delete(id) : resources.set(id, resource)),
      volumeLost: (volumeId, reason) => this.emit('volumeLost', volumeId, reason),
    };
    this.thread = new Worker(new URL('./worker-main.js', import.meta.url), {
      workerData: data,
      // Node would close descriptors that were closed through libc already, and that are somebody else's by now.
      trackUnmanagedFds: false,
      // A host program that was given as text passes this option on, and a worker refuses it.
      ...(process.execArgv.some((option) => option.startsWith('--input-type')) && { execArgv: [] }),
      resourceLimits: { maxYoungGenerationSizeMb: NURSERY_MB },
    });
    this.rpc = new RpcEndpoint(this.thread, () => supervisor);
    this.thread.on('error', (error) => log.error(`worker ${data.threadIndex} crashed: ${error.stack ?? error}`));
    this.freed = new Promise((resolve) => {
      this.thread.once('exit', () => {
        this.hasEnded = true;
        new Budget(data.budget, data.threadIndex).writeOff();
        resolve(freeLeftovers([...resources.values()]));
        if (!this.#isStopping) this.emit('crash', this.freed);
        this.rpc.close(new BlockgateError(Errno.EIO, 'the worker that served the volume has ended', 'Connect again'));
      });
    });
  }

  /** Call once its volumes are closed. One that still waits for stalled storage is left to end by itself. */
  async stop(): Promise<void> {
    this.#isStopping = true;
    if (!this.hasEnded) this.rpc.notify('exit');
    await withDeadline(this.freed, STOP_PATIENCE_MS, () => new Error('still busy')).catch(() => this.thread.unref());
  }
}
