import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { BLOCKGATE, eventually, run } from '../lib/run.js';

const MICROSECONDS_PER_TICK = 10_000;
const running = new Set();

process.on('exit', () => {
  for (const child of running) child.kill('SIGTERM');
});

export const isMounted = (path) => readFileSync('/proc/self/mounts', 'utf8').includes(` ${path} `);

export const blockgateCommand = (...args) => [process.execPath, BLOCKGATE, ...args, '--log-level=error'];

export const storageDaemonCommand = (file, mountFile, aio, isWritable = false) => [
  'qemu-storage-daemon',
  '--blockdev',
  `driver=file,node-name=disk,aio=${aio},filename=${file}`,
  '--export',
  `type=fuse,id=e,node-name=disk,mountpoint=${mountFile},writable=${isWritable ? 'on' : 'off'}`,
];

/** User and system time of a process, its threads and the children that it has reaped. */
export function cpuMicroseconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8')
    .replace(/^.*\) /s, '')
    .split(' ');
  return fields.slice(11, 15).reduce((sum, ticks) => sum + Number(ticks), 0) * MICROSECONDS_PER_TICK;
}

/** Starts a server and waits for `isReady`. Stopping is clean, since a killed server would keep its RBD lock. */
export async function startServer([program, ...args], isReady) {
  const child = spawn(program, args.map(String), { stdio: ['ignore', 'ignore', 'pipe'] });
  const exited = once(child, 'close');
  let log = '';
  running.add(child);
  child.stderr.on('data', (chunk) => {
    log = `${log}${chunk}`.slice(-4000);
  });
  await eventually(`${program} to start`, () => {
    if (child.exitCode !== null) throw new Error(`${program} ${args.join(' ')} failed:\n${log}`);
    return isReady();
  });
  return {
    pid: child.pid,
    async stop() {
      child.kill('SIGTERM');
      await exited;
      running.delete(child);
    },
  };
}

/** The same for a server that cannot stay in the foreground. */
export async function startDaemon([program, ...args], isReady, pidFile) {
  rmSync(pidFile, { force: true });
  await run(program, args);
  const pid = await eventually(
    `${program} to start`,
    () => existsSync(pidFile) && Number(readFileSync(pidFile, 'utf8')),
  );
  const daemon = { kill: (signal) => process.kill(pid, signal) };
  running.add(daemon);
  await eventually(`${program} to listen`, isReady);
  return {
    pid,
    async stop() {
      daemon.kill('SIGTERM');
      running.delete(daemon);
      await eventually(`${program} to stop`, () => !existsSync(pidFile));
    },
  };
}
