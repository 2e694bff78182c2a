import { Errno, systemError } from '../../native/errors.js';
import type { Attributes, FileIdentity, TreePath } from './file-tree.js';
import type { MountState } from './mount-state.js';
import type { OpenFile } from './open-file.js';
import { ROOT_NODE } from './protocol.js';

export interface KnownNode {
  readonly id: number;
  readonly path: TreePath;
  /** How many times the kernel was told of it, less those that it has forgotten. */
  lookups: number;
  /** As last reported. */
  attributes?: Attributes | undefined;
  /** They share its size and its cached pages, so they all have one identity. */
  readonly openFiles: Set<OpenFile>;
  /** That of the open files, while there are any. */
  identity?: FileIdentity | undefined;
}

/** The numbers under which the kernel knows paths. It holds only what the kernel has not forgotten. */
export class NodeTable {
  readonly #byId = new Map<number, KnownNode>([
    [ROOT_NODE, { id: ROOT_NODE, path: [], lookups: Infinity, openFiles: new Set() }],
  ]);
  readonly #byPath = new Map<string, KnownNode>();
  #lastId = ROOT_NODE;

  get(id: number): KnownNode {
    const node = this.#byId.get(id);
    if (node === undefined) throw systemError(Errno.EIO, `find node ${id}`);
    return node;
  }

  find(path: TreePath): KnownNode | undefined {
    return this.#byPath.get(path.join('/'));
  }

  /** The node's path has come to mean something else, which gets a number of its own. */
  unlink(node: KnownNode): void {
    if (this.find(node.path) === node) this.#byPath.delete(node.path.join('/'));
  }

  /** Counts one lookup of `path`. */
  remember(path: TreePath): KnownNode {
    const key = path.join('/');
    const node = this.#byPath.get(key) ?? { id: ++this.#lastId, path, lookups: 0, openFiles: new Set() };
    node.lookups++;
    this.#byPath.set(key, node);
    this.#byId.set(node.id, node);
    return node;
  }

  save(): Pick<MountState, 'nodes' | 'lastNodeId'> {
    const nodes = [...this.#byId.values()].filter(({ id }) => id !== ROOT_NODE);
    return {
      lastNodeId: this.#lastId,
      nodes: nodes.map(({ id, path, lookups, attributes }) => ({
        id,
        path,
        lookups,
        attributes,
        isLinked: this.find(path)?.id === id,
      })),
    };
  }

  restore({ nodes, lastNodeId }: MountState): void {
    this.#lastId = lastNodeId;
    for (const { isLinked, ...saved } of nodes) {
      const node = { ...saved, openFiles: new Set<OpenFile>() };
      this.#byId.set(node.id, node);
      if (isLinked) this.#byPath.set(node.path.join('/'), node);
    }
  }

  forget(id: number, lookups: number): void {
    const node = this.#byId.get(id);
    if (node === undefined) return;
    node.lookups -= lookups;
    if (node.lookups > 0) return;
    this.#byId.delete(id);
    this.unlink(node);
  }
}
