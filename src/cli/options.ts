/** Options and argument parsers that several commands share. */

import { type Command, InvalidArgumentError, Option } from 'commander';
import { sendLogsTo } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';
import { parsePath } from '../service/config/values.js';
import { poolForms, SOURCE_KINDS } from '../sources/source-kinds.js';
import { parseSize } from '../text/units.js';
import { remark } from './output.js';

/** Makes a parser's error one that commander reports together with the option's name. */
export function asArgument<Value>(parse: (text: string) => Value): (text: string) => Value {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(`${messageOf(error)}.`);
    }
  };
}

/** For an option that may be given several times. */
export function repeatable<Value>(parse: (text: string) => Value): (text: string, earlier?: Value[]) => Value[] {
  return (text, earlier = []) => [...earlier, asArgument(parse)(text)];
}

export function parseCount(text: string): number {
  if (!/^[1-9]\d{0,14}$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1 up.');
  return Number(text);
}

/** The command `name` under `program`, such as `vol`, made on first use. */
export function commandGroup(program: Command, name: string, description: string): Command {
  return program.commands.find((command) => command.name() === name) ?? program.command(name).description(description);
}

export function withExamples(command: Command, ...examples: string[]): Command {
  return command.addHelpText('after', `\nExamples:\n${examples.map((example) => `  blockgate ${example}`).join('\n')}`);
}

export function sourceFormsHelp(): string {
  const rows = [...SOURCE_KINDS, { form: poolForms(), meaning: 'all volumes of a pool' }];
  const width = Math.max(...rows.map(({ form }) => form.length));
  return `\nSources:\n${rows.map(({ form, meaning }) => `  ${form.padEnd(width)}   ${meaning}`).join('\n')}`;
}

/** What opening a source guesses or finds amiss must reach the user. A command that logs replaces this. */
function reportWarnings(): void {
  sendLogsTo((level, message) => {
    if (level === 'warn' || level === 'error') remark(message);
  });
}

/** Adds the options that say how to reach a source, for commands that cannot take a rebuilt image. */
export function withAccessOptions(command: Command): Command {
  return command
    .hook('preAction', reportWarnings)
    .optionsGroup('Reaching a source:')
    .option('--conf <file>', "Ceph's configuration (default: as Ceph's tools find it)")
    .option('--id <user>', 'the Ceph user (default: admin)')
    .option('--keyring <file>', "the file with that user's key")
    .option('--secrets <dir>', "the folder with libvirt's secrets, for libvirt: sources")
    .option(
      '--allow-parent <path>',
      "let a qcow2: or vmdk: image use this file, or those in this folder (default: only in the image's own)",
      repeatable((text) => parsePath(text, '.')),
    )
    .option(
      '--key-file <file>',
      'holds a passphrase for LUKS, and may be repeated; - is standard input (default: ask on the terminal)',
      repeatable((text) => (text === '-' ? '/dev/stdin' : parsePath(text, '.'))),
    )
    .optionsGroup('Options:');
}

export function erasureProfileOption(): Option {
  return new Option(
    '--ec-profile <settings>',
    'the erasure code of shards in a folder, such as k=4,m=2,plugin=isa (default: from the OSD map)',
  );
}

/** Adds the options that say how to reach any source, and how to rebuild an image from its objects. */
export function withSourceOptions(command: Command): Command {
  const size = asArgument(parseSize);
  return withAccessOptions(command)
    .optionsGroup('Rebuilding a rados: or objects: source:')
    .option('--size <size>', "the image's size (default: from its header, or guessed)", size)
    .option('--object-size <size>', 'the size of its objects (default: likewise)', size)
    .option('--stripe-unit <size>', 'its stripe unit', size)
    .option('--stripe-count <count>', 'its stripe count', parseCount)
    .option(
      '--parent <source>',
      "the snapshot that it was cloned from; repeat for that one's parent",
      repeatable(String),
    )
    .option('--overlap <size>', 'how much of the parent shows through, if the clone was ever shrunk', size)
    .addOption(erasureProfileOption())
    .option('--salvage', 'read zeroes in place of unreadable objects, and record them')
    .addOption(new Option('--damage-map <file>', 'where --salvage records them').implies({ salvage: true }))
    .optionsGroup('Options:');
}
