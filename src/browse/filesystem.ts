/** Telling what filesystem a file holds, and mounting it so that nothing outside that file is touched. */
import type { Report } from '../../gateway/layout/on-disk.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import type { Tools } from '../pools/tool.js';

export interface Filesystem {
  /** As blkid names it, such as `ext4`, `swap` or `crypto_LUKS`. */
  type: string;
  isMountable: boolean;
  hasExternalJournal: boolean;
}

interface MountRule {
  options?: string;
  /** Skips the replay of the journal. */
  withoutReplay?: string;
}

/** The superblock could otherwise ask for a panic at the first error. */
const EXT: MountRule = { options: 'errors=remount-ro', withoutReplay: 'noload' };
const RULES: Record<string, MountRule> = {
  ext2: { options: 'errors=remount-ro' },
  ext3: EXT,
  ext4: EXT,
  xfs: { options: 'nouuid', withoutReplay: 'norecovery' },
  btrfs: { withoutReplay: 'rescue=nologreplay' },
};
const SAFE_OPTIONS = 'ro,nosuid,nodev';
/** blkid gives up at an error, and looks for some signatures at the end. */
const PROBE_START_ONLY = ['--size', '4MiB'];
/** The subvolume that holds all others. */
const BTRFS_TOP_LEVEL = 'subvolid=5';
/** `num_devices` in the first superblock. */
const BTRFS_DEVICE_COUNT_AT = 0x10088;

/** Undefined if the file has no signature, or several that contradict each other. */
export async function identify(tools: Tools, file: string): Promise<Filesystem | undefined> {
  return (await probe(tools, file)) ?? probe(tools, file, ...PROBE_START_ONLY);
}

async function probe(tools: Tools, file: string, ...options: string[]): Promise<Filesystem | undefined> {
  const report = await tools
    .run('blkid', '--probe', '--output', 'export', ...options, file)
    .catch((error) =>
      errnoOf(error) === Errno.ENOSYS || errnoOf(error) === Errno.ETIMEDOUT ? Promise.reject(error) : '',
    );
  const field = (name: string) => new RegExp(`^${name}=([\\w.-]+)$`, 'm').exec(report)?.[1];
  const type = field('TYPE');
  if (type === undefined) return undefined;
  return { type, isMountable: field('USAGE') === 'filesystem', hasExternalJournal: field('EXT_JOURNAL') !== undefined };
}

/** The kernel would complete such a filesystem with the host's devices, and replay its log onto them. */
export async function checkSelfContained(tools: Tools, file: string, { type }: Filesystem): Promise<void> {
  if (type !== 'btrfs') return;
  // Another process reads it: this one must never wait for its own mount.
  const count = await tools.run('od', '-An', '-tu8', '-N8', `-j${BTRFS_DEVICE_COUNT_AT}`, file);
  if (Number(count) !== 1) throw new BlockgateError(Errno.ENOTSUP, `it spans ${Number(count)} devices`);
}

function mountWith(tools: Tools, driver: string, device: string, directory: string, options: (string | undefined)[]) {
  const all = [SAFE_OPTIONS, ...options].filter(Boolean).join(',');
  return tools.run('mount', '--internal-only', '-t', driver, '-o', all, '--source', device, '--target', directory);
}

/** Many kernels are built without ntfs3. ntfs-3g ends by itself once it is unmounted. */
async function mountNtfs(tools: Tools, device: string, directory: string): Promise<void> {
  await mountWith(tools, 'ntfs3', device, directory, []).catch((error) => {
    if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
    log.debug(`trying ntfs-3g for ${directory}: ${messageOf(error)}`);
    return tools.run('ntfs-3g', '-o', SAFE_OPTIONS, device, directory);
  });
}

/** For a btrfs that is mounted already: all of it, whichever subvolume is the default. */
export async function mountSubvolumes(tools: Tools, device: string, directory: string): Promise<void> {
  await mountWith(tools, 'btrfs', device, directory, [BTRFS_TOP_LEVEL]);
}

/** Read-only, but on a writable device, so that the kernel replays a dirty journal. */
export async function mountFilesystem(
  tools: Tools,
  device: string,
  directory: string,
  filesystem: Filesystem,
  report: Report,
): Promise<void> {
  if (filesystem.type === 'ntfs') return mountNtfs(tools, device, directory);
  const { options, withoutReplay } = RULES[filesystem.type] ?? {};
  const mount = (extra?: string) => mountWith(tools, filesystem.type, device, directory, [options, extra]);
  // An external journal is found by its device number, which on this host is the original's journal.
  const obstacle = filesystem.hasExternalJournal
    ? 'it is on another device'
    : await mount().then(
        () => undefined,
        (error) =>
          withoutReplay === undefined || errnoOf(error) === Errno.ETIMEDOUT ? Promise.reject(error) : messageOf(error),
      );
  if (obstacle === undefined) return;
  await mount(withoutReplay);
  report(`${directory} may lack its latest changes, since its journal was not replayed: ${obstacle}`);
}
