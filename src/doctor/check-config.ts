import { join } from 'node:path';
import type { CephOptions } from '../../gateway/backends/rbd/ceph-client.js';
import { Cleanup } from '../../gateway/cleanup.js';
import { withDeadline } from '../../gateway/deadline.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { isOnReadOnlyFilesystem, statOf } from '../host/paths.js';
import { openPool } from '../pools/drivers/open-pool.js';
import { memberNamed, type PoolRef, type VolumeSource } from '../pools/names.js';
import { isPool, prefixOf } from '../serve/catalog.js';
import { checkGatewayConfig } from '../serve/gateway.js';
import type { ExportConfig, GatewayConfig } from '../serve/gateway-config.js';
import { checkSocketPath, formatAddress } from '../serve/listen.js';
import { listMembers } from '../sources/pool-members.js';
import { warnOfContainer, warnOfPartialSector } from '../sources/raw-warnings.js';
import { connectTo } from '../sources/remote/connect.js';
import { isNbdUri, parseNbdUri } from '../sources/remote/nbd-uri.js';
import {
  type DerivedSource,
  formatSource,
  isFrozen,
  type PoolSource,
  poolBehind,
  sourcesIn,
} from '../sources/source.js';
import { examineFencing } from './fencing-check.js';
import { examineStateFolder } from './folder-checks.js';

/** For all the questions to storage together, however many exports there are. */
const PATIENCE_MS = 35_000;
const CHECKS_AT_ONCE = 16;

interface ConfigCheck {
  subject: string;
  run(): Promise<unknown>;
  /** The gateway would start in spite of it. */
  isAdvice?: boolean;
}

function isWritten({ source, readOnly, hasOverlay }: ExportConfig): boolean {
  return !readOnly && !hasOverlay && (source.kind === 'pool' || !isFrozen(source));
}

async function checkFilesystemIsWritable(path: string): Promise<void> {
  if (!(await isOnReadOnlyFilesystem(path))) return;
  const remedy = 'Use --read-only or --snapshot, or mount it writable; under systemd, add it to ReadWritePaths';
  throw new BlockgateError(Errno.EROFS, `${path} is on a read-only filesystem`, remedy);
}

async function checkFile(source: VolumeSource, path: string, config: ExportConfig): Promise<void> {
  const stats = await statOf(path);
  if (stats.isBlockDevice()) return;
  if (!stats.isFile())
    throw new BlockgateError(Errno.EINVAL, `${path} is neither a file nor a block device`, 'End a folder with a slash');
  // Behind a prefix, the file is not the disk.
  if (config.source.kind !== 'derived') {
    await warnOfContainer(source);
    warnOfPartialSector(formatSource(source), stats.size);
  }
  if (isWritten(config)) await checkFilesystemIsWritable(path);
}

async function checkPool(pool: PoolRef, config: ExportConfig): Promise<void> {
  const names = await listMembers(pool);
  if (pool.backend !== 'dir') return;
  await Promise.all(names.map((name) => warnOfContainer(memberNamed(pool, name))));
  if (isWritten(config)) await checkFilesystemIsWritable(pool.path);
}

async function checkSource(source: PoolSource | VolumeSource, config: ExportConfig): Promise<unknown> {
  if (source.kind === 'pool') return checkPool(source.pool, config);
  if (source.pool.backend === 'dir') return checkFile(source, join(source.pool.path, source.volume), config);
  if (await openPool(source.pool).has(source)) return undefined;
  const remedy = '`blockgate vol list` shows what does';
  throw new BlockgateError(Errno.ENOENT, `${formatSource(source)} does not exist`, remedy);
}

/** A server may be up later, and a terminal there. */
function adviceOn(source: DerivedSource): Promise<unknown> | undefined {
  if (source.keyFiles?.length === 0) throw new Error('it has no key-file, so it can start only on a terminal');
  if (!isNbdUri(source.text)) return undefined;
  return Cleanup.always((cleanup) => connectTo(parseNbdUri(source.text), cleanup, { purpose: 'describe' }));
}

function checksOfExport(config: ExportConfig): ConfigCheck[] {
  const subject = `the export "${config.name}"`;
  return sourcesIn(config.source).map((source) =>
    source.kind === 'derived'
      ? { subject, run: async () => adviceOn(source), isAdvice: true }
      : { subject, run: () => checkSource(source, config) },
  );
}

/** Each way of reaching Ceph under which an image will be locked. */
function lockingUsers(exports: ExportConfig[]): CephOptions[] {
  const users = exports
    .filter(isWritten)
    .map(({ source }) => poolBehind(source))
    .flatMap((pool) => (pool?.backend === 'rbd' ? pool.ceph : []));
  return [...new Map(users.map((ceph) => [JSON.stringify(ceph), ceph])).values()];
}

function checksOf({ exports, listeners }: GatewayConfig): ConfigCheck[] {
  const socketPaths = listeners.flatMap((address) => ('path' in address ? address.path : []));
  return [
    ...socketPaths.map((path) => ({ subject: 'a socket', run: () => checkSocketPath(path) })),
    { subject: 'the state folder', run: examineStateFolder, isAdvice: true },
    ...lockingUsers(exports).map((ceph) => ({ subject: 'fencing', run: () => examineFencing(ceph), isAdvice: true })),
    ...exports.flatMap(checksOfExport),
  ];
}

/** Resolves to the error of each check that has failed, or was not done in time. */
async function runAll(checks: ConfigCheck[]): Promise<Map<ConfigCheck, unknown>> {
  const late = new BlockgateError(Errno.ETIMEDOUT, `its storage, or that of others, took over ${PATIENCE_MS / 1000} s`);
  const failures = new Map<ConfigCheck, unknown>(checks.map((check) => [check, late]));
  const waiting = checks.values();
  const work = async () => {
    for (const check of waiting) {
      await check.run().then(
        () => failures.delete(check),
        (error) => failures.set(check, error),
      );
    }
  };
  await withDeadline(Promise.all(Array.from({ length: CHECKS_AT_ONCE }, work)), PATIENCE_MS, () => late).catch(
    () => {},
  );
  return failures;
}

/**
 * Throws for whatever would keep `config` from starting, as far as that shows beside a running gateway: it opens
 * no volume and no socket. Storage that does not answer is no fault of the configuration, and goes to `onRemark`.
 */
export async function checkConfig(config: GatewayConfig, onRemark: (message: string) => void): Promise<void> {
  await checkGatewayConfig(config);
  let firstFault: BlockgateError | undefined;
  for (const [{ subject, isAdvice }, error] of await runAll(checksOf(config))) {
    const message = `${subject}: ${messageOf(error)}`;
    if (errnoOf(error) === Errno.ETIMEDOUT) onRemark(`could not check ${message}`);
    else if (isAdvice || firstFault !== undefined) onRemark(message);
    else firstFault = new BlockgateError(errnoOf(error), message);
  }
  if (firstFault !== undefined) throw firstFault;
}

export function describeConfig({ exports, listeners }: GatewayConfig): string {
  const names = exports.map((config) => JSON.stringify(isPool(config) ? `${prefixOf(config)}*` : config.name));
  return `It serves ${names.join(', ') || 'nothing'} on ${listeners.map(formatAddress).join(', ')}.`;
}
