/** What the two engines have in common. */
import type { WorkerHandle } from '../../gateway/workers/worker-pool.js';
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

export interface RunningEngine {
  /** Resolves if it is unmounted from outside, or can serve no longer. */
  ended: Promise<'unmounted' | 'crashed'>;
  /** Unmounts even if the mount is busy. Files that are still open fail from then on. */
  stop(): Promise<void>;
}
