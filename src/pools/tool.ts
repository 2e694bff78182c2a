/** Runs the backends' own programs. There is no shell, so an argument is never more than text. */
import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { PassThrough, type Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockingCalls, PATIENCE_MS } from '../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { KIB, MIB } from '../../native/memory.js';
import { activityOf } from './tool-activity.js';

export type CommandLine = readonly [program: string, ...args: string[]];

const MAX_OUTPUT_BYTES = 256 * MIB;
const MAX_COMPLAINT_BYTES = 4 * KIB;
/** A change may have to wait for the pool to write out all that it has gathered. */
const CHANGE_PATIENCE_MS = 35_000;
const SAMPLES_PER_PATIENCE = 10;
/** The verbs of `lvm`, `zfs` and `zpool` that only report. */
const QUESTIONS = ['lvs', 'vgs', 'list'];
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

function labelOf([program, verb]: CommandLine): string {
  return `\`${verb === undefined || verb.startsWith('-') ? program : `${program} ${verb}`}\``;
}

function toolFailure(command: CommandLine, ending: string, stderr: string): BlockgateError {
  const lines = stderr.split('\n').map((line) => line.trim());
  const complaint = lines.filter(Boolean).join(' ').replace(/\.$/, '') || ending;
  const cause = `${labelOf(command)} failed: ${complaint}`;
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

/** Programs that each feed the next. */
class Pipeline {
  readonly output = new PassThrough();
  readonly #stages: ReturnType<typeof start>[] = [];

  constructor(private readonly commands: CommandLine[]) {}

  get hasStarted(): boolean {
    return this.#stages.length > 0;
  }

  /** Settles only when all have ended, however long that takes. Rejects if any failed. */
  async run(sampleMs: number, noteProgress: () => void): Promise<void> {
    let pipe: Readable | undefined;
    for (const command of this.commands) {
      const stage = start(command, pipe?.destroyed ? undefined : pipe);
      // Only the next program may hold the pipe, or its writer would never learn that the reader is gone.
      pipe?.destroy();
      pipe = stage.child.stdout;
      this.#stages.push(stage);
    }
    pipe?.on('data', noteProgress).pipe(this.output, { end: false });
    noteProgress();
    let lastActivity: string | undefined;
    const sampler = setInterval(async () => {
      const parts = await Promise.all(this.#stages.map(({ child }) => activityOf(child.pid ?? 0)));
      if (parts.includes(undefined) || parts.join() !== lastActivity) noteProgress();
      lastActivity = parts.join();
    }, sampleMs).unref();
    const outcomes = await Promise.all(this.#stages.map(({ failure }) => failure));
    clearInterval(sampler);
    const failures = outcomes.filter((each) => each !== undefined);
    if (failures.length > 0) throw failures.find(({ errno }) => errno === Errno.ENOSYS) ?? failures[0];
  }

  /** With SIGTERM, which LVM puts off until its devices and metadata are in order. */
  stop(): void {
    for (const { child } of this.#stages) {
      child.stdout.destroy();
      if (child.pid !== undefined) child.kill();
    }
  }
}

/** When a tool last got further, for each gate that has tools. */
const progressAtMs = new WeakMap<BlockingCalls, number>();

/**
 * The tools of one pool. A few run at a time, and each may take as long as it prints, computes or moves data. One that
 * only waits is given up on, and keeps its place until it is gone, so that those which cannot be killed do not pile up.
 */
export class Tools {
  /** `subject` completes the sentence "... does not answer". `patienceMs` replaces the defaults. */
  constructor(
    private readonly subject: string,
    private readonly options: { remedy?: string; patienceMs?: number } = {},
  ) {}

  #gate(subject = this.subject): BlockingCalls {
    return BlockingCalls.of(subject, this.options);
  }

  async #execute(pipeline: Pipeline, action: string, subject: string, defaultPatienceMs: number): Promise<void> {
    const { patienceMs = defaultPatienceMs } = this.options;
    for (;;) {
      const [gate, queuedAtMs] = [this.#gate(subject), performance.now()];
      const task = (noteProgress: () => void) =>
        pipeline.run(patienceMs / SAMPLES_PER_PATIENCE, () => {
          progressAtMs.set(gate, performance.now());
          noteProgress();
        });
      try {
        return await gate.promptly(action, task, { patienceMs });
      } catch (error) {
        const isBehindWork = (progressAtMs.get(gate) ?? 0) > queuedAtMs + patienceMs / 2;
        if (pipeline.hasStarted || !isBehindWork) throw error;
      }
    }
  }

  /** The output of a pipeline, which `read` takes. Leaving early ends the programs. */
  async *#stream<Piece>(
    commands: CommandLine[],
    subject: string,
    patienceMs: number,
    read: (output: Readable) => AsyncIterable<Piece>,
  ): AsyncGenerator<Piece> {
    const pipeline = new Pipeline(commands);
    const action = `finish ${commands.map(labelOf).join(' | ')}`;
    const ended = this.#execute(pipeline, action, subject, patienceMs).finally(() => pipeline.output.end());
    const settled = ended.catch(() => {});
    try {
      yield* read(pipeline.output);
      await ended;
    } finally {
      pipeline.stop();
      await settled;
    }
  }

  /**
   * The lines that the last program of a pipeline prints. After the last line it throws if any program failed.
   * Leaving the loop early ends the programs. Pipelines may run for hours, so they queue apart from other tools.
   */
  readonly lines = (...commands: CommandLine[]): AsyncGenerator<string> =>
    this.#stream(commands, `the storage of ${this.subject}`, CHANGE_PATIENCE_MS, (input) =>
      createInterface({ input, crlfDelay: Infinity }),
    );

  /**
   * What a program prints. The errno of a failure tells its kind: ENOSYS if the program is missing, ETIMEDOUT if it
   * hangs, and ENOENT, EBUSY, ENOSPC or EACCES where its complaint says so. Equal questions share an answer.
   */
  readonly run = (...command: CommandLine): Promise<string> =>
    QUESTIONS.includes(command[1] ?? '')
      ? this.#gate().share(command.join('\0'), () => this.#collect(command, PATIENCE_MS))
      : this.#collect(command, CHANGE_PATIENCE_MS);

  async #collect(command: CommandLine, patienceMs: number): Promise<string> {
    const chunks: Buffer[] = [];
    let outputBytes = 0;
    for await (const chunk of this.#stream<Buffer>([command], this.subject, patienceMs, (output) => output)) {
      outputBytes += chunk.length;
      if (outputBytes > MAX_OUTPUT_BYTES) throw new BlockgateError(Errno.EFBIG, `${command[0]} printed too much`);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks).toString();
  }
}

/** For a program that works on no pool. */
export const runTool = (...command: CommandLine) => new Tools(`the program ${command[0]}`).run(...command);
export const toolLines = (...commands: CommandLine[]) => new Tools('this host').lines(...commands);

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
