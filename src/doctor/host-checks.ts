/** What the host itself must offer: the kernel, libraries and tools. */
import { accessSync, closeSync, constants, existsSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, resolve } from 'node:path';
import { defaultStateDirectory } from '../../gateway/devices/rbd/owner-record.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { gnutls } from '../../native/gnutls.js';
import { IoUring } from '../../native/io-uring.js';
import { GATEWAY_DEFAULTS } from '../serve/gateway-config.js';
import { attempt, type Check, checkPrograms, passed } from './check.js';

const MIN_NODE_MAJOR = 20;

const isRoot = () => process.geteuid?.() === 0;
const lacking = (cause: string, remedy: string) => new BlockgateError(Errno.ENOENT, cause, remedy);

function examineNode(): string {
  if (Number.parseInt(process.versions.node, 10) >= MIN_NODE_MAJOR) return `${process.version} on ${process.arch}`;
  throw lacking(`${process.version} is too old`, `Install Node.js ${MIN_NODE_MAJOR} or later`);
}

function examineStateFolder(): string {
  const folder = resolve(defaultStateDirectory());
  let existing = folder;
  while (!existsSync(existing)) existing = dirname(existing);
  try {
    accessSync(`${existing}/.`, constants.W_OK);
    return folder;
  } catch (error) {
    const remedy = 'Point BLOCKGATE_STATE_DIR at a lasting, writable folder; `status` and RBD locks depend on it';
    throw systemError(errnoOf(error), `write to ${folder}`, remedy);
  }
}

function examineFileLimit(): string {
  const limit = Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1]);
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
  const kernelClient = {
    status: 'info',
    purpose: 'attaching exports on this host',
    debianPackage: 'nbd-client',
  } as const;
  return [
    await attempt('Node.js', 'error', examineNode),
    await attempt('state folder', 'warn', examineStateFolder),
    await attempt('open files', 'warn', examineFileLimit),
    await attempt('io_uring', 'info', examineIoUring),
    await attempt('TLS', 'warn', () => gnutls() && 'GnuTLS loads'),
    await attempt('FUSE', 'warn', examineFuseDevice),
    isRoot() ? passed('FUSE helper', 'root needs none') : checkPrograms('FUSE helper', ['fusermount3'], mountHelper),
    await attempt('fuse-native', 'info', examineFuseNative),
    checkPrograms('NBD client', ['nbd-client'], kernelClient),
    ...checkLvm(),
    checkZfs(),
  ];
}
