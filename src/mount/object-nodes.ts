/** The objects/ folder of an RBD image. It shows what the cluster has, which a write-back cache may be ahead of. */
import { Errno, systemError } from '../../native/errors.js';
import { ObjectView } from '../recovery/object-view.js';
import type { DiskSource } from '../sources/source.js';
import type { DirectoryNode, FileNode } from './tree.js';

/** Long enough for one `ls -l` or `cp -r` to get by with one view. */
const IDLE_CLOSE_MS = 2000;

interface SharedView {
  opening: Promise<ObjectView>;
  users: number;
  timer?: NodeJS.Timeout;
}

/** The views of one mount, each open while it is in use and a little longer. */
export class ObjectViews {
  readonly #shared = new Map<string, SharedView>();

  async use<Result>(
    source: DiskSource,
    volumeId: number,
    work: (view: ObjectView) => Promise<Result>,
  ): Promise<Result> {
    const key = JSON.stringify([source, volumeId]);
    const shared = this.#shared.get(key) ?? { opening: ObjectView.open(source), users: 0 };
    this.#shared.set(key, shared);
    clearTimeout(shared.timer);
    shared.users++;
    let idleMs = 0;
    try {
      const result = await work(await shared.opening);
      idleMs = IDLE_CLOSE_MS;
      return result;
    } finally {
      // After a failure, the next try starts afresh.
      if (--shared.users === 0) shared.timer = setTimeout(() => this.#close(key, shared), idleMs);
    }
  }

  async #close(key: string, { opening, timer }: SharedView): Promise<void> {
    clearTimeout(timer);
    this.#shared.delete(key);
    await opening.then((view) => view.close()).catch(() => {});
  }

  /** Those in use close by themselves, since a stalled cluster must not hold up an unmount. */
  async closeIdle(): Promise<void> {
    await Promise.all([...this.#shared].map(([key, shared]) => shared.users === 0 && this.#close(key, shared)));
  }
}

export function objectFolder(
  useView: <Result>(work: (view: ObjectView) => Promise<Result>) => Promise<Result>,
): DirectoryNode {
  const sizeOf = (name: string) => useView((view) => view.sizeOf(name));
  const fileOf = (name: string): FileNode => ({
    kind: 'file',
    async stat() {
      const sizeBytes = await sizeOf(name);
      if (sizeBytes === undefined) throw systemError(Errno.ENOENT, 'find it');
      return { sizeBytes, isWritable: false };
    },
    async open() {
      const spec = await useView((view) => view.deviceSpec(name));
      return { source: { kind: 'device', spec }, isWritable: false };
    },
  });
  return {
    kind: 'directory',
    discover: async () => new Map((await useView((view) => view.list())).map((name) => [name, fileOf(name)])),
    lookUp: async (name) => ((await sizeOf(name)) === undefined ? undefined : fileOf(name)),
  };
}
