/** What each filesystem is known to do. One that is not listed is asked nothing on the loop, and has no holes. */
export interface FilesystemTraits {
  /**
   * How cached pages can be read on the loop. `freely`: by any call. `with-nowait`: only by RWF_NOWAIT, since other
   * calls take a lock that a writer holds while it waits for the disk.
   */
  readsCache?: 'freely' | 'with-nowait';
  /** Set if `HeldFile.cachedExtent` never waits. With a server behind the filesystem, it may be out of date. */
  cachedExtent?: 'current' | 'last known';
  /** Whether SEEK_DATA finds all data. ZFS has skipped fresh writes, and NFS and FUSE repeat what a server says. */
  knowsHoles?: boolean;
  /** Whether the first write makes a new file of it. */
  copiesUp?: boolean;
}

const LOCAL = { cachedExtent: 'current', knowsHoles: true } as const;

const FILESYSTEMS: Record<string, FilesystemTraits & { magic: number }> = {
  ext4: { magic: 0xef53, ...LOCAL, readsCache: 'freely' },
  btrfs: { magic: 0x9123683e, ...LOCAL, readsCache: 'freely' },
  tmpfs: { magic: 0x01021994, ...LOCAL, readsCache: 'freely' },
  xfs: { magic: 0x58465342, ...LOCAL, readsCache: 'with-nowait' },
  f2fs: { magic: 0xf2f52010, ...LOCAL },
  overlayfs: { magic: 0x794c7630, ...LOCAL, copiesUp: true },
  fuse: { magic: 0x65735546, cachedExtent: 'last known' },
  nfs: { magic: 0x6969, cachedExtent: 'last known' },
};

export const BLOCK_DEVICE_TRAITS: FilesystemTraits = { readsCache: 'freely' };

export function traitsOf(magic: number): FilesystemTraits {
  return Object.values(FILESYSTEMS).find((known) => known.magic === magic) ?? {};
}
