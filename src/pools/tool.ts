/** Runs the backends' own programs. There is no shell, so an argument is never more than text. */
import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { KIB, MIB } from '../../native/memory.js';

export type CommandLine = readonly [program: string, ...args: string[]];

const MAX_OUTPUT_BYTES = 256 * MIB;
const MAX_COMPLAINT_BYTES = 4 * KIB;
const BUSY_RETRIES = 10;
const BUSY_RETRY_MS = 300;

const PACKAGES: Record<string, string> = {
  lvm: 'lvm2',
  thin_dump: 'thin-provisioning-tools',
  thin_delta: 'thin-provisioning-tools',
  zfs: 'zfsutils-linux',
  zpool: 'zfsutils-linux',
  zstream: 'zfsutils-linux',
};

function toolFailure([program, verb]: CommandLine, ending: string, stderr: string): BlockgateError {
  const lines = stderr.split('\n').map((line) => line.trim());
  const complaint = lines.filter(Boolean).join(' ').replace(/\.$/, '') || ending;
  const cause = `\`${verb === undefined || verb.startsWith('-') ? program : `${program} ${verb}`}\` failed: ${complaint}`;
  if (/permission denied|non-root/i.test(complaint)) return new BlockgateError(Errno.EACCES, cause, 'Run it as root');
  if (/out of space|insufficient .*(space|extents)/i.test(complaint)) return new BlockgateError(Errno.ENOSPC, cause);
  if (/does not exist|no such pool|not found|failed to find/i.test(complaint))
    return new BlockgateError(Errno.ENOENT, cause);
  return new BlockgateError(/busy|in use/i.test(complaint) ? Errno.EBUSY : Errno.EIO, cause);
}

function start(command: CommandLine, input?: Readable) {
  const [program, ...args] = command;
  const child = spawn(program, args, {
    stdio: [input ?? 'ignore', 'pipe', 'pipe'],
    // Ctrl-C must not stop a tool half-way: Blockgate lets it finish, and then undoes its work.
    detached: true,
    env: {
      ...process.env,
      PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`,
      LC_ALL: 'C',
      LVM_SUPPRESS_FD_WARNINGS: '1',
    },
  }) as ChildProcessByStdio<null, Readable, Readable>;
  let stderr = '';
  child.stderr.on('data', (chunk) => {
    stderr = (stderr + chunk).slice(-MAX_COMPLAINT_BYTES);
  });
  const failure = new Promise<BlockgateError | undefined>((resolve) => {
    child.on('error', (error) => {
      const remedy = `Install it (Debian: apt-get install ${PACKAGES[program] ?? program})`;
      const isMissing = errnoOf(error) === Errno.ENOENT;
      resolve(
        isMissing
          ? new BlockgateError(Errno.ENOSYS, `the program ${program} is missing`, remedy)
          : systemError(errnoOf(error), `run ${program}`),
      );
    });
    child.on('close', (code, signal) =>
      resolve(code === 0 ? undefined : toolFailure(command, `it ended with ${code ?? signal}`, stderr)),
    );
  });
  return { child, failure };
}

/**
 * The lines that the last program of a pipeline prints. After the last line it throws if any program failed.
 * Leaving the loop early ends the programs.
 */
export async function* toolLines(...pipeline: CommandLine[]): AsyncGenerator<string> {
  const stages: ReturnType<typeof start>[] = [];
  let output: Readable | undefined;
  try {
    for (const command of pipeline) {
      const stage = start(command, output?.destroyed ? undefined : output);
      // Only the next program may hold the pipe, or its writer would never learn that the reader is gone.
      output?.destroy();
      output = stage.child.stdout;
      stages.push(stage);
    }
    if (output !== undefined) yield* createInterface({ input: output, crlfDelay: Infinity });
    const failures = (await Promise.all(stages.map(({ failure }) => failure))).filter((each) => each !== undefined);
    if (failures.length > 0) throw failures.find(({ errno }) => errno === Errno.ENOSYS) ?? failures[0];
  } finally {
    output?.destroy();
    for (const { child } of stages) if (child.pid !== undefined) child.kill();
    await Promise.all(stages.map(({ failure }) => failure));
  }
}

/**
 * What a program prints. The errno of a failure tells its kind: ENOSYS if the program is missing, and ENOENT,
 * EBUSY, ENOSPC or EACCES where its complaint says so.
 */
export async function runTool(...command: CommandLine): Promise<string> {
  const { child, failure } = start(command);
  const chunks: Buffer[] = [];
  let outputBytes = 0;
  child.stdout.on('data', (chunk: Buffer) => {
    outputBytes += chunk.length;
    if (outputBytes <= MAX_OUTPUT_BYTES) chunks.push(chunk);
    else child.kill();
  });
  const error = await failure;
  if (outputBytes > MAX_OUTPUT_BYTES) throw new BlockgateError(Errno.EFBIG, `${command[0]} printed too much`);
  if (error !== undefined) throw error;
  return Buffer.concat(chunks).toString();
}

/** Tries again for a few seconds while `attempt` fails with EBUSY, as when udev is looking into a device. */
export async function retryWhileBusy<Result>(attempt: () => Promise<Result>): Promise<Result> {
  for (let retries = BUSY_RETRIES; ; retries--) {
    try {
      return await attempt();
    } catch (error) {
      if (retries === 0 || errnoOf(error) !== Errno.EBUSY) throw error;
    }
    await sleep(BUSY_RETRY_MS);
  }
}
