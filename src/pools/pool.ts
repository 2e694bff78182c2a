/** The one interface to RBD pools, volume groups, ZFS datasets and folders. */
import type { Range } from '../../gateway/device.js';
import type { Work } from '../copy/work.js';
import type { Health } from './health.js';
import type { PoolRef, VolumeSource } from './names.js';
import type { PreparedDisk, PrepareOptions } from './prepared-disk.js';

export type { Health, HealthStatus } from './health.js';

/** A volume of a pool, or a snapshot of one. */
export interface Member {
  volume: string;
  snapshot?: string | undefined;
  /** What `Pool.identify` said of the name, when it is that very volume or snapshot that is meant. */
  identity?: string | undefined;
}

export interface Snapshot extends Member {
  snapshot: string;
}

/** A figure is absent if the backend does not give it. */
export interface Space {
  capacityBytes?: number | undefined;
  allocatedBytes?: number | undefined;
  availableBytes?: number | undefined;
}

export interface PoolSpace extends Space {
  /** Why figures are absent. */
  note?: string;
  thinPools?: (Space & { name: string })[];
}

export interface VolumeInfo {
  name: string;
  sizeBytes: number;
  /** Absent if the backend cannot tell without a scan. */
  allocatedBytes?: number | undefined;
  /** Whether space is taken only as it is written. */
  isSparse: boolean;
  /** What it is a copy-on-write clone of. */
  parent?: string | undefined;
  /** Why it cannot be used as it is. */
  problem?: string | undefined;
  /** Facts that only this backend has. */
  details: Record<string, string | number | boolean | undefined>;
}

export interface SnapshotInfo {
  name: string;
  sizeBytes: number;
  createdAt?: Date | undefined;
  problem?: string | undefined;
}

export interface CreateOptions {
  /** Reserve all the space now. */
  thick?: boolean | undefined;
  objectBytes?: number | undefined;
  stripeUnitBytes?: number | undefined;
  stripeCount?: number | undefined;
  dataPool?: string | undefined;
  thinPool?: string | undefined;
  blockBytes?: number | undefined;
}

export interface SnapshotOptions {
  /** The room for changes that a snapshot of a thick LV gets. */
  reserveBytes?: number | undefined;
}

/**
 * A pool holds no state: every answer comes from the backend, and every name is checked before the backend sees it.
 * What a backend cannot do rejects with ENOTSUP. The changes here are bare steps; `build.ts` and `alter.ts`
 * add the checks and the undoing that all backends share.
 */
export interface Pool {
  readonly ref: PoolRef;
  /** The options that `create` understands. */
  readonly createOptions: readonly (keyof CreateOptions)[];

  space(): Promise<PoolSpace>;
  /** Never rejects: a pool that cannot be reached is in error. */
  health(): Promise<Health>;

  /** Throws unless the backend's rules allow the names. */
  checkNames(member: Member): void;
  /** All volumes and snapshots, temporary ones too. Quick even for thousands. `need` lets it leave snapshots out. */
  members(need?: 'volumes'): Promise<Member[]>;
  /** Whether `members` would list it, found without listing. */
  has(member: Member): Promise<boolean>;
  /**
   * What the name means now: a text that no other volume or snapshot has, and that survives a rename. Undefined if
   * there is none. A gateway asks at every new connection.
   */
  identify(member: Member): Promise<string | undefined>;
  volumes(): Promise<VolumeInfo[]>;
  info(member: Member): Promise<VolumeInfo>;
  /** Oldest first. */
  snapshots(volume: string): Promise<SnapshotInfo[]>;
  /** A phrase for each user that can be known, such as "mounted on /mnt". */
  users(member: Member): Promise<string[]>;
  /** The clones, as sources, that cannot do without the snapshot, or without any snapshot of the volume. */
  dependents(member: Member): Promise<string[]>;
  /** Covers, in any order, all that differs between two snapshots within the size of both. */
  changedRanges(newer: Snapshot, older: string, work?: Work): Promise<Range[]>;

  prepare(member: Member, options: PrepareOptions): Promise<PreparedDisk>;

  /** Makes a volume that reads as zeroes. The size is rounded up to the backend's unit. */
  create(volume: string, sizeBytes: number, options: CreateOptions, work: Work): Promise<void>;
  /** Makes a copy-on-write clone. False if the backend cannot for this origin, and nothing was made. */
  clone(origin: VolumeSource, volume: string, options?: Pick<CreateOptions, 'dataPool'>): Promise<boolean>;
  /** What a clone or a copy of `origin` in this pool keeps of it, unless the user says otherwise. */
  inheritedOptions?(origin: VolumeSource): Promise<Pick<CreateOptions, 'dataPool'>>;
  /** Never replaces another volume. */
  rename(volume: string, newName: string): Promise<void>;
  /** What is added reads as zeroes. The size is rounded up to the backend's unit. */
  resize(volume: string, sizeBytes: number, work: Work): Promise<void>;
  remove(member: Member, work?: Work): Promise<void>;
  createSnapshot(snapshot: Snapshot, options: SnapshotOptions): Promise<void>;
  /** Gives the volume the snapshot's size and contents, and keeps every snapshot. */
  rollBack(snapshot: Snapshot, work?: Work): Promise<void>;
}
