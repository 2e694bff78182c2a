/** Runs `ceph-objectstore-tool --op fuse` on one OSD, and ends it. */
import { spawn } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { mountAt } from '../../gateway/mount-table.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { KIB } from '../../native/memory.js';
import { detachMount } from '../mount/kernel-mount.js';

const TOOL = 'ceph-objectstore-tool';
const POLL_MS = 25;
/** A large OSD takes minutes to open, so only the time in which the tool reads nothing counts. */
const IDLE_PATIENCE_MS = 45_000;
/** It cannot die while it waits for a stalled disk. */
const KILL_PATIENCE_MS = 5000;
const MAX_COMPLAINT_BYTES = 64 * KIB;

export interface ToolRun {
  /** What the user knows the OSD by. */
  label: string;
  dataPath: string;
  mountPath: string;
}

/** It ends a failure with its cause, but follows a failed assertion with hundreds of lines. */
function complaintIn(output: string): string | undefined {
  const lines = output.split('\n').filter((line) => line.trim() !== '' && !line.startsWith('mounting fuse'));
  const assertion = lines.find((line) => /FAILED ceph_assert|ceph_abort/.test(line));
  return (assertion ?? lines.slice(-2).join('; ')).replaceAll(/^\S+T\S+ \w+ +-?\d+ /g, '').trim() || undefined;
}

function start({ label, dataPath, mountPath }: ToolRun) {
  const args = ['--no-mon-config', '--data-path', dataPath, '--op', 'fuse', '--mountpoint', mountPath];
  // The host's settings could name the real disks, or a log file.
  const env = { ...process.env, CEPH_CONF: '/dev/null', CEPH_ARGS: '' };
  const child = spawn(TOOL, args, { stdio: ['ignore', 'pipe', 'pipe'], env });
  let output = '';
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (chunk) => (output = (output + chunk).slice(0, MAX_COMPLAINT_BYTES)));
  const ended = new Promise<BlockgateError>((resolve) => {
    child.on('error', (error) => {
      const remedy = "Install that of the OSD's release or a later one (Debian: apt-get install ceph-osd)";
      const isMissing = errnoOf(error) === Errno.ENOENT;
      resolve(
        isMissing
          ? new BlockgateError(Errno.ENOSYS, `the program ${TOOL} is missing`, remedy)
          : systemError(errnoOf(error), `run ${TOOL}`),
      );
    });
    child.on('close', (code, signal) => {
      const complaint = complaintIn(output.replaceAll(dataPath, label));
      resolve(
        new BlockgateError(Errno.EIO, `${TOOL} ended with ${code ?? signal}${complaint ? `: ${complaint}` : ''}`),
      );
    });
  });
  return { child, ended };
}

/** Resolves once the OSD shows at `mountPath`, where it stays until `cleanup`. */
export async function runObjectstoreTool(run: ToolRun, cleanup: Cleanup, signal: AbortSignal): Promise<void> {
  const { child, ended } = start(run);
  let isWanted = true;
  cleanup.add(async () => {
    isWanted = false;
    // All that it writes is thrown away, so it has nothing to finish.
    child.kill('SIGKILL');
    await Promise.race([ended, sleep(KILL_PATIENCE_MS)]);
    const mount = await mountAt(run.mountPath);
    if (mount !== undefined) await detachMount(mount);
  });
  let [lastTraffic, idleMs] = ['', 0];
  while ((await mountAt(run.mountPath)) === undefined) {
    const failure = await Promise.race([ended, sleep(POLL_MS)]);
    if (failure !== undefined) throw failure;
    signal.throwIfAborted();
    const traffic = await readFile(`/proc/${child.pid}/io`, 'utf8').catch(() => '');
    [lastTraffic, idleMs] = [traffic, traffic === lastTraffic ? idleMs + POLL_MS : 0];
    if (idleMs > IDLE_PATIENCE_MS)
      throw new BlockgateError(
        Errno.ETIMEDOUT,
        `${TOOL} has read nothing for ${IDLE_PATIENCE_MS / 1000} s`,
        'Check its disks, and `dmesg`',
      );
  }
  void ended.then(({ message }) => isWanted && log.error(`the OSD in ${run.label} can no longer be read: ${message}`));
}
