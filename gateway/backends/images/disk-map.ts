/** What a container format provides: where each byte of the disk inside it lies. */
import type { BlockDevice, Range } from '../../device.js';

export type Compression = 'deflate' | 'zlib' | 'zstd';

/** A unit that is compressed as a whole. */
export interface Pack {
  /** Of its container. With the next two, it tells the pack from all others. */
  readonly label: string;
  readonly position: number;
  readonly variant: number;
  readonly compression: Compression;
  /** What it must unpack to. */
  readonly minBytes: number;
  readonly maxBytes: number;
  readonly device: BlockDevice;
  /** Where it lies in `device`. That may end in bytes that are not the pack's own. */
  locate(): Promise<Range>;
}

/** A `flat` run is like one of `data`, except that the device has a say in what is a hole. */
export type Run = { readonly length: number } & (
  | { readonly kind: 'zero' | 'parent' }
  | { readonly kind: 'data' | 'flat'; readonly device: BlockDevice; readonly position: number }
  | { readonly kind: 'packed'; readonly pack: Pack; readonly skipBytes: number }
);

/** Joins the pieces of one container while each goes on where the last ended. `pieceAt` must give the first. */
export function joinedRun(
  offset: number,
  maxBytes: number,
  pieceAt: (offset: number, maxBytes: number) => Run | undefined,
): Run {
  const first = pieceAt(offset, maxBytes) as Run;
  let { length } = first;
  while (length < maxBytes && first.kind !== 'packed') {
    const next = pieceAt(offset + length, maxBytes - length);
    if (next?.kind !== first.kind) break;
    if (first.kind === 'data' && next.kind === 'data' && next.position !== first.position + length) break;
    length += next.length;
  }
  return length === first.length ? first : { ...first, length };
}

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
  createdAt?: Date;
}

/** Whether a snapshot's name can be its key. */
export const isPlainName = (name: string) => /^(?!id=|\.\.?$)[^/#\0]{1,63}$/u.test(name);

/** What there is to say about a container, besides the size of its disk. */
export interface ImageFacts {
  parent: string | undefined;
  details: Record<string, string | number | undefined>;
  snapshots(): Promise<ImageSnapshot[]>;
}
