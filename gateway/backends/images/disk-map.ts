/** What a container format provides: where each byte of the disk inside it lies. */
import type { Range } from '../../device.js';

export type Compression = 'deflate' | 'zstd';

/** A unit that is compressed as a whole. Its range in the container may end in bytes that are not its own. */
export interface Pack extends Range {
  readonly compression: Compression;
  readonly unpackedBytes: number;
}

export type Run = { readonly length: number } & (
  | { readonly kind: 'zero' | 'parent' }
  | { readonly kind: 'data'; readonly containerOffset: number }
  | { readonly kind: 'packed'; readonly pack: Pack; readonly skipBytes: number }
);

export interface DiskMap {
  readonly sizeBytes: number;
  /**
   * The run that starts at `offset`, of 1 to `maxBytes` bytes; or, while a table is being read, a promise after which
   * to ask again. `askedAtMs` is when the request came. Throws if a table is corrupt.
   */
  runAt(offset: number, maxBytes: number, askedAtMs: number): Run | Promise<void>;
}

export interface ImageSnapshot {
  /** What chooses it, behind a `#`. It can also be the name of a folder. */
  key: string;
  name: string;
  sizeBytes: number;
  createdAt: Date;
}

/** What there is to say about a container, besides the size of its disk. */
export interface ImageFacts {
  parent: string | undefined;
  details: Record<string, string | number>;
  snapshots(): Promise<ImageSnapshot[]>;
}
