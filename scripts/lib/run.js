import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const BLOCKGATE = `${ROOT}bin/blockgate.cjs`;

/** Runs a program without a shell, and resolves to its status and output whatever the status. */
export function attempt(program, args, { input, env, encoding = 'utf8', timeout = 600_000, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const child = spawn(program, args.map(String), { ...options, env: { ...process.env, ...env } });
    // The timer of `spawn` itself would outlive a program that is missing, and keep this process waiting.
    const timer = timeout > 0 ? setTimeout(() => child.kill(options.killSignal), timeout).unref() : undefined;
    const [stdout, stderr] = [[], []];
    child.stdout.on('data', (chunk) => stdout.push(chunk));
    child.stderr.on('data', (chunk) => stderr.push(chunk));
    child.stdin.on('error', () => {}).end(input);
    child.on('error', reject).on('close', (code, signal) => {
      clearTimeout(timer);
      const output = Buffer.concat(stdout);
      resolve({
        status: code ?? signal,
        stdout: encoding === 'buffer' ? output : output.toString(encoding),
        stderr: Buffer.concat(stderr).toString(),
      });
    });
  });
}

/** Resolves to a program's output, and rejects unless it succeeds. */
export async function run(program, args, options) {
  const { status, stdout, stderr } = await attempt(program, args, options);
  if (status !== 0)
    throw new Error(`${program} ${args.join(' ')} ended with ${status}:\n${stderr}${stdout.slice(-4000)}`);
  return stdout;
}

export const blockgate = (args, options) => run(process.execPath, [BLOCKGATE, ...args], options);
export const attemptBlockgate = (args, options) => attempt(process.execPath, [BLOCKGATE, ...args], options);

/** Polls until `condition` gives something truthy, and resolves to that. */
export async function eventually(what, condition, timeoutMs = 60_000) {
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline; await sleep(50)) {
    const result = await condition();
    if (result) return result;
  }
  throw new Error(`gave up waiting for ${what}`);
}
