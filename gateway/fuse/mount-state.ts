/** What the kernel relies on a mount's server to remember, as plain data for another process. */

import type { VolumePart } from '../nested/parts.js';
import type { Attributes, Entry, FileGrant, FileIdentity, TreePath } from './file-tree.js';

export interface NodeState {
  id: number;
  path: TreePath;
  lookups: number;
  /** False once its path has come to mean something else. */
  isLinked: boolean;
  attributes?: Attributes | undefined;
}

export interface FileState {
  handle: number;
  nodeId: number;
  path: TreePath;
  forWriting: boolean;
  identity?: FileIdentity | undefined;
  /** Where it lay in its volume when it was opened. */
  part?: VolumePart | undefined;
  /** Of a file that was made up when it was opened. */
  contents?: Uint8Array | undefined;
}

export interface MountState {
  modifiedAtMs: number;
  lastNodeId: number;
  /** Without the root. */
  nodes: NodeState[];
  /** For files and folders alike. */
  lastHandle: number;
  files: FileState[];
  listings: { handle: number; entries: Entry[] }[];
}

/** A file of another process, opened again in this one. */
export interface ReopenedFile extends FileState {
  grant: FileGrant;
}
