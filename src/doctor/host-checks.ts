/** What the host itself must offer: the kernel, libraries and tools. */

import { closeSync, existsSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { cryptsetup } from '../../native/cryptsetup.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { gnutls } from '../../native/gnutls.js';
import { IoUring } from '../../native/io-uring.js';
import { GATEWAY_DEFAULTS } from '../serve/gateway-config.js';
import { descriptorLimit } from '../serve/lobby.js';
import { attempt, type Check, checkPrograms, passed } from './check.js';
import { examineJournalFolder, examineOverlayFolder, examineStateFolder } from './folder-checks.js';

const MIN_NODE_MAJOR = 20;

const isRoot = () => process.geteuid?.() === 0;
const lacking = (cause: string, remedy: string) => new BlockgateError(Errno.ENOENT, cause, remedy);

function examineNode(): string {
  if (Number.parseInt(process.versions.node, 10) >= MIN_NODE_MAJOR) return `${process.version} on ${process.arch}`;
  throw lacking(`${process.version} is too old`, `Install Node.js ${MIN_NODE_MAJOR} or later`);
}

function examineFileLimit(): string {
  const limit = descriptorLimit();
  const { maxConnections } = GATEWAY_DEFAULTS;
  if (limit > maxConnections) return `up to ${limit}`;
  const remedy = 'Raise the hard limit (ulimit -Hn, or LimitNOFILE in the unit), or lower --max-connections';
  throw lacking(`only ${limit}, too few for ${maxConnections} connections`, remedy);
}

function examineIoUring(): string {
  const ring = IoUring.create(1);
  const remedy = 'To use it, run Linux 5.6 or later and allow it in kernel.io_uring_disabled and any seccomp profile';
  if (ring === undefined) throw lacking('unavailable, so local disks are served by threads', remedy);
  ring.close();
  return 'available';
}

function examineFuseDevice(): string {
  try {
    closeSync(openSync('/dev/fuse', 'r+'));
    return '/dev/fuse opens';
  } catch (error) {
    const remedy =
      'To mount, run `modprobe fuse` and check the mode of the device; a container needs --device /dev/fuse';
    throw systemError(errnoOf(error), 'open /dev/fuse', remedy);
  }
}

function examineFuseNative(): string {
  try {
    createRequire(import.meta.url)('fuse-native');
    return 'the optional package loads';
  } catch {
    const remedy = 'Install Blockgate again on a host with a C compiler, or keep to the default engine';
    throw lacking('the optional package does not load; needed for --fuse-engine fuse-native', remedy);
  }
}

/** It only looks, since to ask the driver would load it. */
function examineNbdDriver(): string {
  if (existsSync('/sys/module/nbd')) return "the kernel's driver is loaded";
  throw lacking("the kernel's driver is not loaded; needed for `blockgate attach`", 'Run `modprobe nbd`');
}

function hasActiveLogicalVolumes(): boolean {
  const uuidFiles = existsSync('/sys/block')
    ? readdirSync('/sys/block').map((disk) => `/sys/block/${disk}/dm/uuid`)
    : [];
  return uuidFiles.some((path) => existsSync(path) && readFileSync(path, 'utf8').startsWith('LVM-'));
}

function checkLvm(): Check[] {
  const isUsed = hasActiveLogicalVolumes();
  const tools = checkPrograms('LVM', ['lvm', 'dmsetup'], {
    status: isUsed ? 'error' : 'info',
    purpose: 'lvm: sources',
    debianPackage: 'lvm2',
  });
  const thinTools = checkPrograms('thin LVM', ['thin_dump', 'thin_delta'], {
    status: 'info',
    purpose: 'maps and differences of thin volumes',
    debianPackage: 'thin-provisioning-tools',
  });
  if (tools.status !== 'ok' || isRoot()) return [tools, thinTools];
  return [{ subject: 'LVM', status: 'info', detail: 'lvm: sources need root', remedy: 'Use sudo for them' }, thinTools];
}

function checkNtfs(): Check {
  if (existsSync('/sys/module/ntfs3')) return passed('NTFS', "the kernel's driver is loaded");
  const purpose = 'browsing NTFS if the kernel lacks ntfs3';
  return checkPrograms('NTFS', ['ntfs-3g'], { status: 'info', purpose, debianPackage: 'ntfs-3g' });
}

function checkZfs(): Check {
  const isLoaded = existsSync('/sys/module/zfs');
  const tools = checkPrograms('ZFS', ['zfs', 'zpool', 'zstream'], {
    status: isLoaded ? 'error' : 'info',
    purpose: 'zfs: sources',
    debianPackage: 'zfsutils-linux',
  });
  if (tools.status !== 'ok' || isLoaded) return tools;
  return { subject: 'ZFS', status: 'info', detail: 'the kernel module is not loaded', remedy: 'Run `modprobe zfs`' };
}

export async function checkHost(): Promise<Check[]> {
  const mountHelper = { status: 'warn', purpose: 'mounting without root', debianPackage: 'fuse3' } as const;
  // Side by side, so that the waits for stalled disks do not add up.
  return Promise.all([
    attempt('Node.js', 'error', examineNode),
    attempt('state folder', 'warn', examineStateFolder),
    attempt('overlay folder', 'warn', examineOverlayFolder),
    attempt('journal folder', 'info', examineJournalFolder),
    attempt('open files', 'warn', examineFileLimit),
    attempt('io_uring', 'info', examineIoUring),
    attempt('TLS', 'warn', () => gnutls() && 'GnuTLS loads'),
    attempt('LUKS', 'info', () => cryptsetup() && 'libcryptsetup loads'),
    attempt('FUSE', 'warn', examineFuseDevice),
    isRoot() ? passed('FUSE helper', 'root needs none') : checkPrograms('FUSE helper', ['fusermount3'], mountHelper),
    attempt('fuse-native', 'info', examineFuseNative),
    checkNtfs(),
    attempt('NBD client', 'info', examineNbdDriver),
    ...checkLvm(),
    checkZfs(),
  ]);
}
