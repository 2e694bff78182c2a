import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { preload } from '../../gateway/preload.js';
import { printable } from '../../gateway/printable.js';
import { BlockgateError } from '../../native/errors.js';
import { flushed, writeStandardError } from '../log/standard-error.js';
import { exit, exitOnUncaughtErrors, unexpectedFailure } from '../service/exit.js';

exitOnUncaughtErrors();

const { version } = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'));

const printableUsageError = (text: string) =>
  text
    .split(/\n(?=$|\(Did you mean )/)
    .map(printable)
    .join('\n');

const program = new Command('blockgate')
  .description('Exports Ceph RBD images, ZFS zvols, LVM volumes and files over NBD and FUSE.')
  .version(version)
  .configureOutput({ outputError: (text, write) => write(printableUsageError(text)) })
  .exitOverride();

/** The files that register each command, in the order of the help. */
const COMMAND_FILES: Record<string, string[]> = {
  serve: ['serve'],
  replace: ['replace'],
  attach: ['attach'],
  detach: ['detach'],
  mount: ['mount'],
  browse: ['browse'],
  locate: ['locate'],
  recover: ['recover'],
  pool: ['pool'],
  vol: ['vol-show', 'vol-make', 'vol-alter', 'vol-download'],
  snap: ['snap'],
  status: ['status'],
  doctor: ['doctor'],
  bench: ['bench'],
};

// Only the command that was named is loaded: a gateway that restarts has clients waiting.
const [, , named = ''] = process.argv;
for (const [name, files] of Object.entries(COMMAND_FILES)) {
  if (name !== named && Object.hasOwn(COMMAND_FILES, named)) continue;
  for (const file of files) {
    preload(`./commands/${file}.js`, import.meta.url);
    (await import(`./commands/${file}.js`)).register(program);
  }
}

async function run(): Promise<number> {
  try {
    await program.parseAsync();
    return Number(process.exitCode ?? 0);
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode;
    const text = error instanceof BlockgateError ? printable(error.message) : unexpectedFailure(error);
    writeStandardError(`blockgate: ${text}\n`);
    return 1;
  }
}

let outputError: NodeJS.ErrnoException | undefined;
process.stdout.on('error', (error) => {
  outputError ??= error;
});
// A remark that nobody reads is no reason to leave work half done.
process.stderr.on('error', () => {});

let exitCode = await run();
await flushed(process.stdout);
// A reader such as `head` may go away, but output that is lost to a full disk is a failure.
if (exitCode === 0 && outputError !== undefined && outputError.code !== 'EPIPE') {
  writeStandardError(`blockgate: cannot write the output: ${outputError.message}\n`);
  exitCode = 1;
}
await exit(exitCode);
