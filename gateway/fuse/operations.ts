import { isDeepStrictEqual } from 'node:util';
import { PATIENCE_MS } from '../../native/blocking-calls.js';
import { Errno, systemError } from '../../native/errors.js';
import { withDeadline } from '../deadline.js';
import { CachedPages } from './cached-pages.js';
import type { EngineHost } from './file-device.js';
import { type Attributes, checkTruncation, type Entry, statusOf } from './file-tree.js';
import type { Invalidator } from './invalidator.js';
import type { FileState, MountState, ReopenedFile } from './mount-state.js';
import { type KnownNode, NodeTable } from './node-table.js';
import { OpenFile, opensForWriting } from './open-file.js';
import {
  encodeAttributes,
  encodeEntries,
  encodeEntry,
  encodeInit,
  encodeOffset,
  encodeOpenDirectory,
  encodeOpenFile,
  encodeStatfs,
  Opcode,
  readUint64,
  SetAttribute,
} from './protocol.js';

/** Resolves to the body of the reply, if it has one. */
type Handler = (node: KnownNode, body: Buffer) => Promise<Buffer | undefined> | Buffer | undefined;

const { SYMLINK, MKNOD, MKDIR, UNLINK, RMDIR, RENAME, RENAME2, LINK, CREATE } = Opcode;
const TREE_CHANGES = [SYMLINK, MKNOD, MKDIR, UNLINK, RMDIR, RENAME, RENAME2, LINK, CREATE];
const DOT_ENTRIES = ['.', '..'].map((name) => ({ name, isDirectory: true }));

function refuseChange(): never {
  throw systemError(Errno.EPERM, 'change the tree');
}

interface Handle {
  file: OpenFile;
  node: KnownNode;
  pages: CachedPages;
  forWriting: boolean;
}

/** If the volume cannot tell, the file keeps the size that it had. */
async function presentSizeOf(file: OpenFile): Promise<number> {
  if (file.beginRequest()) {
    const refreshed = file.device.refresh().finally(() => file.endRequest());
    await withDeadline(refreshed, PATIENCE_MS, () => new Error('no answer')).catch(() => {});
  }
  return file.device.sizeBytes;
}

/** Every request but read and write, with the nodes and handles that the kernel holds. */
export class Operations {
  readonly nodes = new NodeTable();
  readonly handles = new Map<number, Handle>();
  readonly #host: EngineHost;
  readonly #invalidator: Invalidator;
  readonly #listings = new Map<number, Entry[]>();
  #lastHandle = 0;
  #modifiedAtMs = Date.now();

  /** By opcode. Offsets into a body are those of the opcode's structure in linux/fuse.h. */
  readonly handlers: Record<number, Handler> = {
    ...Object.fromEntries(TREE_CHANGES.map((opcode) => [opcode, refuseChange])),
    [Opcode.INIT]: (_, body) => encodeInit(body),
    [Opcode.STATFS]: encodeStatfs,
    [Opcode.LOOKUP]: (parent, body) => this.#lookUp(parent, body.toString('utf8', 0, body.indexOf(0))),
    [Opcode.GETATTR]: async (node) => encodeAttributes(node.id, this.#statusOf(await this.#stat(node))),
    [Opcode.SETATTR]: (node, body) => this.#setAttributes(node, body.readUInt32LE(0), readUint64(body, 16)),
    [Opcode.OPENDIR]: () => encodeOpenDirectory(++this.#lastHandle),
    [Opcode.READDIR]: (node, body) => this.#list(node, readUint64(body, 0), readUint64(body, 8), body.readUInt32LE(16)),
    [Opcode.RELEASEDIR]: (_, body) => void this.#listings.delete(readUint64(body, 0)),
    [Opcode.OPEN]: (node, body) => this.#open(node, body.readUInt32LE(0)),
    [Opcode.RELEASE]: (_, body) => this.#release(body),
    [Opcode.FSYNC]: async (_, body) => void (await this.#handle(body).file.flush()),
    [Opcode.FALLOCATE]: async (_, body) =>
      void (await this.#handle(body).file.fallocate(body.readUInt32LE(24), readUint64(body, 8), readUint64(body, 16))),
    [Opcode.LSEEK]: async (_, body) =>
      encodeOffset(await this.#handle(body).file.seek(readUint64(body, 8), body.readUInt32LE(16))),
  };

  constructor(host: EngineHost, invalidator: Invalidator) {
    this.#host = host;
    this.#invalidator = invalidator;
  }

  #handle(body: Buffer): Handle {
    const handle = this.handles.get(readUint64(body, 0));
    if (handle === undefined) throw systemError(Errno.EBADF, 'find the open file');
    return handle;
  }

  #statusOf(attributes: Attributes) {
    return statusOf(attributes, this.#modifiedAtMs);
  }

  #pagesOf(node: KnownNode): CachedPages {
    return new CachedPages((range) => this.#invalidator.invalidate(node.id, range));
  }

  async #lookUp(parent: KnownNode, name: string): Promise<Buffer> {
    const path = [...parent.path, name];
    const known = this.nodes.find(path);
    const heldIdentity = known?.identity;
    const attributes = await this.#host.tree.stat(path);
    const isOpenOnAnother = heldIdentity && known.identity && !isDeepStrictEqual(heldIdentity, attributes.identity);
    const isReplaced = known?.attributes?.identity?.poolIdentity !== attributes.identity?.poolIdentity;
    if (known !== undefined && (isOpenOnAnother || isReplaced)) this.nodes.unlink(known);
    const node = this.nodes.remember(path);
    node.attributes = attributes;
    return encodeEntry(node.id, this.#statusOf(attributes));
  }

  async #stat(node: KnownNode): Promise<Attributes> {
    const [file] = node.openFiles;
    if (file !== undefined && node.identity !== undefined && node.attributes !== undefined) {
      return { ...node.attributes, sizeBytes: await presentSizeOf(file) };
    }
    try {
      node.attributes = await this.#host.tree.stat(node.path);
    } catch (error) {
      // An open file outlives its name.
      if (node.attributes === undefined || file === undefined) throw error;
    }
    return node.attributes;
  }

  /** New times are accepted and dropped, since tools set them after they have written. */
  async #setAttributes(node: KnownNode, fields: number, sizeBytes: number): Promise<Buffer> {
    if (fields & (SetAttribute.MODE | SetAttribute.UID | SetAttribute.GID)) refuseChange();
    const attributes = await this.#stat(node);
    if (fields & SetAttribute.SIZE) checkTruncation(node.path, attributes, sizeBytes);
    return encodeAttributes(node.id, this.#statusOf(attributes));
  }

  /** A listing is taken at its first entry, so that later ones neither repeat nor skip a name. */
  async #list(node: KnownNode, handle: number, first: number, maxBytes: number): Promise<Buffer> {
    const earlier = first === 0 ? undefined : this.#listings.get(handle);
    const entries = earlier ?? DOT_ENTRIES.concat(await this.#host.tree.list(node.path));
    this.#listings.set(handle, entries);
    return encodeEntries(entries, first, maxBytes);
  }

  async #open(node: KnownNode, flags: number): Promise<Buffer> {
    const pages = this.#pagesOf(node);
    const file = await OpenFile.open({ ...this.#host, pages }, node.path, flags);
    const identity = await this.#host.tree.identify(file.id);
    if (node.openFiles.size > 0 && !isDeepStrictEqual(identity, node.identity)) {
      this.nodes.unlink(node);
      await file.close();
      // The kernel looks the path up again, and opens the new node.
      throw systemError(Errno.ESTALE, 'open a file that has been replaced');
    }
    node.identity = identity;
    node.openFiles.add(file);
    this.handles.set(++this.#lastHandle, { file, node, pages, forWriting: opensForWriting(flags) });
    return encodeOpenFile(this.#lastHandle);
  }

  async #release(body: Buffer): Promise<undefined> {
    const { file, node } = this.#handle(body);
    this.handles.delete(readUint64(body, 0));
    node.openFiles.delete(file);
    if (node.openFiles.size === 0) node.identity = undefined;
    await file.close();
  }

  save(): MountState {
    const describe = ([handle, { file, node, forWriting }]: [number, Handle]): FileState => {
      const { source, part } = file.grant;
      const contents = source.kind === 'bytes' ? source.bytes : undefined;
      return { handle, nodeId: node.id, path: node.path, forWriting, identity: node.identity, part, contents };
    };
    return {
      ...this.nodes.save(),
      modifiedAtMs: this.#modifiedAtMs,
      lastHandle: this.#lastHandle,
      files: [...this.handles].filter(([, { file }]) => !file.isClosed).map(describe),
      listings: [...this.#listings].map(([handle, entries]) => ({ handle, entries })),
    };
  }

  /** A file that is not among `files` fails from now on. */
  async restore(state: MountState, files: ReopenedFile[]): Promise<void> {
    this.nodes.restore(state);
    this.#modifiedAtMs = state.modifiedAtMs;
    this.#lastHandle = state.lastHandle;
    for (const { handle, entries } of state.listings) this.#listings.set(handle, entries);
    const restoreFile = async ({ handle, nodeId, forWriting, identity, grant }: ReopenedFile) => {
      const node = this.nodes.get(nodeId);
      const pages = this.#pagesOf(node);
      const file = await OpenFile.of({ ...this.#host, pages }, node.path, grant);
      // The kernel may have any of its pages from the other process.
      pages.noteFill(0, Number.MAX_SAFE_INTEGER, Promise.resolve());
      node.identity = identity;
      node.openFiles.add(file);
      this.handles.set(handle, { file, node, pages, forWriting });
    };
    await Promise.all(files.map(restoreFile));
  }
}
