/**
 * The data folder of a stopped OSD is opened by a process of its own, the keeper. That undoes its mounts when this
 * process lets go of it, even by being killed.
 */
import { type ChildProcess, fork } from 'node:child_process';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../../native/errors.js';
import { withDeadline } from '../../../deadline.js';
import { log } from '../../../log.js';

/** The keeper's own folders begin so. They look like OSDs, and are none. */
export const KEEPER_FOLDER_PREFIX = 'blockgate-osds.';
const STOP_PATIENCE_MS = 30_000;

/** Where the tool shows the OSD of a data folder, or why it does not. */
export type OpenedOsd = { folder: string } & ({ mountPath: string } | { failure: string });

/** The keeper gets the data folders as its one message. It bounds its own waits. */
export type KeeperMessage =
  | { kind: 'opened'; osds: OpenedOsd[] }
  | { kind: 'refused'; errno: number; message: string }
  | { kind: 'warning'; message: string };

export class KeeperLink {
  readonly #child: ChildProcess;
  readonly #ended: Promise<BlockgateError>;

  constructor(keeperPath: string) {
    this.#child = fork(keeperPath, {
      execArgv: [],
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      // Ctrl-C must not take the OSDs from under a copy that is saving its progress.
      detached: true,
      env: { ...process.env, UV_THREADPOOL_SIZE: '256' },
    });
    this.#ended = new Promise((resolve) => {
      this.#child.on('error', (error) => resolve(systemError(errnoOf(error), 'start the process that opens OSDs')));
      this.#child.on('exit', (code, signal) =>
        resolve(new BlockgateError(Errno.EIO, `the process that opens OSDs has ended with ${code ?? signal}`)),
      );
    });
  }

  async open(folders: string[]): Promise<OpenedOsd[]> {
    const child = this.#child;
    const osds = await new Promise<OpenedOsd[]>((resolve, reject) => {
      child.on('message', (message: KeeperMessage) => {
        if (message.kind === 'warning') log.warn(message.message);
        else if (message.kind === 'opened') resolve(message.osds);
        else reject(new BlockgateError(message.errno, message.message));
      });
      void this.#ended.then(reject);
      if (child.connected) child.send(folders);
    });
    child.unref();
    child.channel?.unref();
    return osds;
  }

  async close(): Promise<void> {
    if (this.#child.connected) this.#child.disconnect();
    const stall = () =>
      new Error(`process ${this.#child.pid} is still closing the OSDs, and ends once their disks answer`);
    await withDeadline(this.#ended, STOP_PATIENCE_MS, stall).catch((error) => log.warn(error.message));
  }
}
