import { readdirSync, readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { BlockgateError } from '../../native/errors.js';
import { libc } from '../../native/libc.js';

const { version } = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'));

const program = new Command('blockgate')
  .description('Exports Ceph RBD images, ZFS zvols, LVM volumes and files over NBD and FUSE.')
  .version(version)
  .exitOverride();

const commandFolder = new URL('./commands/', import.meta.url);
for (const file of readdirSync(commandFolder).filter((name) => name.endsWith('.js'))) {
  (await import(new URL(file, commandFolder).href)).register(program);
}

async function run(): Promise<number> {
  try {
    await program.parseAsync();
    return Number(process.exitCode ?? 0);
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode;
    const text =
      error instanceof BlockgateError ? error.message : `unexpected failure: ${(error as Error).stack ?? error}`;
    process.stderr.write(`blockgate: ${text}\n`);
    return 1;
  }
}

// A reader such as `head` may go away; a command that must know sees the error of its own write.
process.stdout.on('error', () => {});
const exitCode = await run();
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((flushed) => stream.write('', flushed))),
);
// Node would wait for its thread pool, in which a call to a stalled cluster never returns.
if (exitCode === 0) process.exit(0);
libc.exitNow(exitCode);
