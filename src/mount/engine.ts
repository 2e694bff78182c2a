/** What the two engines have in common. */
import type { MountState } from '../../gateway/fuse/mount-state.js';
import type { WorkerHandle } from '../../gateway/workers/worker-handle.js';
import type { DirectoryNode } from './tree.js';

export const FUSE_ENGINES = ['native', 'fuse-native'] as const;
export type FuseEngine = (typeof FUSE_ENGINES)[number];

export interface EngineRequest {
  /** Canonical, and ready to be mounted on. */
  directory: string;
  allowOther: boolean;
  root: () => DirectoryNode;
}

export interface NativeEngineRequest extends EngineRequest {
  worker: WorkerHandle;
}

/** A mount that stands still, as one process tells another of it. */
export interface MountRecord {
  fd: number;
  /** MAJOR:MINOR. */
  device?: string | undefined;
  state: MountState;
}

export interface RunningEngine {
  /** Only for an engine whose mount another process can take over. Undefined if the mount has ended. */
  pause?(): Promise<MountRecord | undefined>;
  /** In place of `stop`, for a paused one: the mount stays, and is another process's. */
  abandon?(): Promise<void>;
  /** Resolves if it is unmounted from outside, or can serve no longer. */
  ended: Promise<'unmounted' | 'crashed'>;
  /** Unmounts even if the mount is busy. Files that are still open fail from then on. */
  stop(): Promise<void>;
}
