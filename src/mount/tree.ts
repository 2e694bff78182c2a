/** The mounted tree: paths resolved over nodes, and grants kept track of. It knows no FUSE library. */
import { LRUCache } from 'lru-cache';
import { withDeadline } from '../../gateway/deadline.js';
import {
  type Attributes,
  type Entry,
  type FileGrant,
  type FileIdentity,
  type FileTree,
  NAME_MAX_BYTES,
  type TreePath,
} from '../../gateway/fuse/file-tree.js';
import { log } from '../../gateway/log.js';
import type { WorkerHandle } from '../../gateway/workers/worker-handle.js';
import { BlockgateError, Errno, errnoOf, messageOf, systemError } from '../../native/errors.js';

export type Children = Map<string, TreeNode>;

export interface DirectoryNode {
  readonly kind: 'directory';
  /** The children that are known without asking a backend. They hide others of the same name. */
  fixed?(): Children;
  discover?(): Promise<Children>;
  /** Finds one child that `discover` would list, at less cost. */
  lookUp?(name: string): Promise<TreeNode | undefined>;
}

export interface OpenRequest {
  forWriting: boolean;
  /** Where the engine runs; undefined for the main thread. */
  worker: WorkerHandle | undefined;
  /** Asks the engine to release the file. */
  revoke(): void;
}

export interface OpenedNode extends Omit<FileGrant, 'id'> {
  identity?: FileIdentity;
  measure?(): Promise<number>;
  release?(): Promise<void>;
}

export interface FileNode {
  readonly kind: 'file';
  stat(): Promise<Omit<Attributes, 'isDirectory'>>;
  open(request: OpenRequest): Promise<OpenedNode>;
}

export type TreeNode = DirectoryNode | FileNode;

interface Grant {
  opened: OpenedNode;
  revoked: Promise<void>;
  revoke(): void;
}

/** `ls -l` looks up every name that it has listed, so a listing serves lookups for a while: longer if it was slow. */
const MIN_LISTING_LIFE_MS = 1000;
const LISTING_LIFE_PER_COST = 10;
const RECENT_LIMITS = { max: 256, ttl: MIN_LISTING_LIFE_MS, ttlAutopurge: true };

/** No signal ends a call to the mount, so one that does no I/O must end by itself. */
const STALL_TIMEOUT_MS = 45_000;

function stalled(): BlockgateError {
  const cause = `the storage behind it does not answer (waited ${STALL_TIMEOUT_MS / 1000} s)`;
  return new BlockgateError(Errno.ETIMEDOUT, cause, 'Check the disk or the cluster');
}

/** What was lately discovered below one root, by path. */
class RecentNodes {
  readonly listings = new LRUCache<string, Children>(RECENT_LIMITS);
  readonly found = new LRUCache<string, TreeNode>(RECENT_LIMITS);

  constructor(readonly root: DirectoryNode | undefined) {}
}

export function isFileName(name: string): boolean {
  return !['', '.', '..'].includes(name) && !/[/\0]/.test(name) && Buffer.byteLength(name) <= NAME_MAX_BYTES;
}

export class Tree implements FileTree {
  readonly #root: () => DirectoryNode;
  readonly #worker: WorkerHandle | undefined;
  #recent = new RecentNodes(undefined);
  readonly #grants = new Map<number, Grant>();
  #lastGrantId = 0;
  #isClosed = false;

  /** `root` gives another node once the configuration has changed. `worker` is where the engine runs. */
  constructor(root: () => DirectoryNode, worker?: WorkerHandle) {
    this.#root = root;
    this.#worker = worker;
  }

  async #discover(directory: DirectoryNode, path: TreePath): Promise<Children> {
    if (directory.discover === undefined) return new Map();
    const { listings } = this.#recent;
    const startedAtMs = performance.now();
    const children = await directory.discover();
    const ttl = Math.max(MIN_LISTING_LIFE_MS, Math.ceil((performance.now() - startedAtMs) * LISTING_LIFE_PER_COST));
    listings.set(path.join('/'), children, { ttl });
    return children;
  }

  async #discoverOne(directory: DirectoryNode, path: TreePath, name: string): Promise<TreeNode | undefined> {
    const { listings, found } = this.#recent;
    const key = [...path, name].join('/');
    const known = listings.get(path.join('/'))?.get(name) ?? found.get(key);
    if (known !== undefined) return known;
    if (directory.lookUp === undefined) return (await this.#discover(directory, path)).get(name);
    const child = await directory.lookUp(name);
    found.set(key, child);
    return child;
  }

  async #find(path: TreePath): Promise<TreeNode> {
    let node: TreeNode = this.#root();
    if (node !== this.#recent.root) this.#recent = new RecentNodes(node);
    for (const [depth, name] of path.entries()) {
      if (node.kind !== 'directory') throw systemError(Errno.ENOTDIR, `find ${name}`);
      const child: TreeNode | undefined =
        node.fixed?.().get(name) ?? (await this.#discoverOne(node, path.slice(0, depth), name));
      if (child === undefined) throw systemError(Errno.ENOENT, `find ${name}`);
      node = child;
    }
    return node;
  }

  /** The caller of a system call gets only an errno, so the reason goes to the log. */
  async #use<Result>(
    path: TreePath,
    work: (node: TreeNode) => Promise<Result>,
    discard?: (late: Result) => unknown,
  ): Promise<Result> {
    try {
      if (this.#isClosed) throw systemError(Errno.ENOTCONN, 'use a tree that is unmounted');
      return await withDeadline(this.#find(path).then(work), STALL_TIMEOUT_MS, stalled, discard);
    } catch (error) {
      const isRoutine = this.#isClosed || [Errno.ENOENT, Errno.EROFS].includes(errnoOf(error));
      log[isRoutine ? 'debug' : 'warn'](`/${path.join('/')}: ${messageOf(error)}`);
      throw error;
    }
  }

  stat(path: TreePath): Promise<Attributes> {
    return this.#use(path, async (node) =>
      node.kind === 'file'
        ? { isDirectory: false, ...(await node.stat()) }
        : { isDirectory: true, sizeBytes: 0, isWritable: false },
    );
  }

  list(path: TreePath): Promise<Entry[]> {
    return this.#use(path, async (node) => {
      if (node.kind !== 'directory') throw systemError(Errno.ENOTDIR, 'list it');
      const children = new Map([...(await this.#discover(node, path)), ...(node.fixed?.() ?? [])]);
      const entries = [...children].map(([name, { kind }]) => ({ name, isDirectory: kind === 'directory' }));
      return entries.filter(({ name }) => isFileName(name));
    });
  }

  open(path: TreePath, forWriting: boolean): Promise<FileGrant> {
    const grant = async (node: TreeNode): Promise<FileGrant> => {
      if (node.kind !== 'file') throw systemError(Errno.EISDIR, 'open it');
      let revoke = () => {};
      const revoked = new Promise<void>((resolve) => {
        revoke = resolve;
      });
      const opened = await node.open({ forWriting, worker: this.#worker, revoke });
      if (this.#isClosed || (forWriting && !opened.isWritable)) {
        await opened.release?.();
        throw systemError(this.#isClosed ? Errno.ENOTCONN : Errno.EROFS, 'open it');
      }
      const id = ++this.#lastGrantId;
      this.#grants.set(id, { opened, revoked, revoke });
      const { source, part, companions, knownProblems, isWritable, hasOverlay } = opened;
      return { id, source, part, companions, knownProblems, isWritable, hasOverlay };
    };
    return this.#use(path, grant, ({ id }) => this.release(id));
  }

  async identify(grantId: number): Promise<FileIdentity | undefined> {
    return this.#grants.get(grantId)?.opened.identity;
  }

  async measure(grantId: number): Promise<number> {
    const sizeBytes = await this.#grants.get(grantId)?.opened.measure?.();
    if (sizeBytes === undefined) throw systemError(Errno.EBADF, 'find the size of a file that is not open');
    return sizeBytes;
  }

  async untilRevoked(grantId: number): Promise<void> {
    await this.#grants.get(grantId)?.revoked;
  }

  async release(grantId: number): Promise<void> {
    const grant = this.#grants.get(grantId);
    this.#grants.delete(grantId);
    grant?.revoke();
    await grant?.opened.release?.();
  }

  /** Fails all later calls, and asks the engine to release its files. */
  close(): void {
    this.#isClosed = true;
    for (const grant of this.#grants.values()) grant.revoke();
  }

  /** Like `close`, for when the engine is gone and can release nothing. */
  async abandon(): Promise<void> {
    this.close();
    await Promise.all([...this.#grants.keys()].map((grantId) => this.release(grantId)));
  }
}
