/** The tree through the fuse-native package. That works on the main thread alone, so every volume is linked. */
import { constants } from 'node:fs';
import { Cleanup } from '../../gateway/cleanup.js';
import { Operation } from '../../gateway/export-stats.js';
import { type CachedPages, WHOLE_FILE } from '../../gateway/fuse/cached-pages.js';
import type { EngineHost } from '../../gateway/fuse/file-device.js';
import { checkTruncation, statusOf, type TreePath } from '../../gateway/fuse/file-tree.js';
import { OpenFile } from '../../gateway/fuse/open-file.js';
import { kernelErrno, MAX_BACKGROUND } from '../../gateway/fuse/protocol.js';
import { readBytes, writeBytes } from '../../gateway/io/device-io.js';
import { log } from '../../gateway/log.js';
import { mountAt } from '../../gateway/mount-table.js';
import { Errno, errnoOf, systemError } from '../../native/errors.js';
import { SYSTEM_PAGE_BYTES } from '../../native/memory.js';
import type { EngineRequest, RunningEngine } from './engine.js';
import { type Handlers, mountWithPackage, type Reply } from './fuse-native-package.js';
import { detachMount, helperOptions } from './kernel-mount.js';
import { LibfuseCache } from './libfuse-cache.js';
import { Tree } from './tree.js';

/** The package does not tell when it is unmounted. */
const WATCH_INTERVAL_MS = 500;

const split = (path: string): TreePath => path.split('/').filter((name) => name !== '');
const fail = (reply: Reply) => (error: unknown) => reply(-kernelErrno(errnoOf(error)));

function answer<Result>(reply: Reply<Result>, work: () => Promise<Result | undefined>): void {
  work().then((result) => reply(0, result), fail(reply));
}

interface Handle {
  file: OpenFile;
  path: string;
  flags: number;
  pages: CachedPages;
  volumeId: number | undefined;
}

/** libfuse has one inode for a path, so the files of a volume that was replaced would share it with the new one's. */
async function closeReplaced(handles: Iterable<Handle>, { path, volumeId }: Handle): Promise<void> {
  const replaced = [...handles].filter((each) => each.path === path && each.volumeId !== volumeId);
  if (replaced.length > 0) log.warn(`${path} is another volume now, so the files that were open on it fail`);
  for (const { file } of replaced) void file.close();
  await Promise.all(replaced.map(({ pages }) => pages.drop(WHOLE_FILE)));
}

function handlersFor(tree: Tree, kernelCache: LibfuseCache): Handlers {
  const host: EngineHost = {
    tree,
    volume() {
      throw new Error('the main thread owns no volume');
    },
  };
  const handles = new Map<number, Handle>();
  const opened = (handle: number) => {
    const entry = handles.get(handle);
    if (entry === undefined) throw systemError(Errno.EBADF, 'find the open file');
    return entry;
  };
  const read = async (handle: number, target: Buffer, offset: number) => {
    const { file, pages } = opened(handle);
    const answered = Promise.resolve().then(() =>
      file.request(
        Operation.READ,
        target.length,
        async () => {
          const length = await file.lengthInside(offset, target.length);
          return length === 0 ? 0 : (await readBytes(file.device, offset, length)).copy(target);
        },
        offset,
      ),
    );
    // The package does not tell which reads fill the kernel's cache. Any of whole pages may.
    if (offset % SYSTEM_PAGE_BYTES === 0 && target.length % SYSTEM_PAGE_BYTES === 0) {
      pages.noteFill(offset, target.length, Promise.allSettled([answered]));
    }
    return answered;
  };
  const write = async (handle: number, source: Buffer, offset: number) => {
    const { file, flags } = opened(handle);
    return file.request(
      Operation.WRITE,
      source.length,
      async () => {
        const length = await file.lengthInside(offset, source.length);
        if (length === 0) throw systemError(Errno.ENOSPC, 'write beyond the end');
        await writeBytes(file.device, offset, source.subarray(0, length));
        if (flags & constants.O_DSYNC) await file.flush();
        return length;
      },
      offset,
    );
  };
  return {
    getattr: (path, reply) => answer(reply, async () => statusOf(await tree.stat(split(path)))),
    readdir: (path, reply) =>
      answer(reply, async () => ['.', '..'].concat((await tree.list(split(path))).map(({ name }) => name))),
    open: (path, flags, reply) =>
      answer(reply, async () => {
        const pages = kernelCache.pagesOf(path);
        const file = await OpenFile.open({ ...host, pages }, split(path), flags);
        const handle = { file, path, flags, pages, volumeId: (await tree.identify(file.id))?.volumeId };
        await closeReplaced(handles.values(), handle);
        handles.set(file.id, handle);
        return file.id;
      }),
    read: (_, handle, bytes, _length, offset, reply) => read(handle, bytes, offset).then(reply, fail(reply)),
    write: (_, handle, bytes, _length, offset, reply) => write(handle, bytes, offset).then(reply, fail(reply)),
    fsync: (_, _isDataOnly, handle, reply) => answer(reply, async () => void (await opened(handle).file.flush())),
    release: (_, handle, reply) =>
      answer(reply, async () => {
        const { file } = opened(handle);
        handles.delete(handle);
        return void (await file.close());
      }),
    truncate: (path, sizeBytes, reply) =>
      answer(reply, async () => void checkTruncation(split(path), await tree.stat(split(path)), sizeBytes)),
    utimens: (_path, _accessedAt, _modifiedAt, reply) => reply(0),
  };
}

export function startFuseNativeEngine({ directory, allowOther, root }: EngineRequest): Promise<RunningEngine> {
  return Cleanup.onFailure(async (cleanup) => {
    const tree = new Tree(root);
    cleanup.add(() => tree.close());
    const kernelCache = new LibfuseCache(directory);
    const options = `${helperOptions(allowOther)},direct_io,big_writes,attr_timeout=0,max_background=${MAX_BACKGROUND}`;
    cleanup.add(await mountWithPackage(directory, options, handlersFor(tree, kernelCache)));
    const mount = await mountAt(directory);
    cleanup.add(() => mount && detachMount(mount));
    kernelCache.connect(cleanup);
    const ended = new Promise<'unmounted'>((resolve) => {
      const check = async () => (await mountAt(directory))?.device !== mount?.device && resolve('unmounted');
      const timer = setInterval(() => check().catch(() => {}), WATCH_INTERVAL_MS);
      cleanup.add(() => clearInterval(timer));
    });
    return { ended, stop: () => cleanup.run() };
  });
}
