/** Options and argument parsers that several commands share. */
import { type Command, InvalidArgumentError } from 'commander';
import { messageOf } from '../../native/errors.js';
import type { SourceContext } from '../source.js';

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

export interface SourceFlags {
  conf?: string;
  id?: string;
  keyring?: string;
  secrets?: string;
}

/** Adds the options that say how to reach a source. */
export function withSourceOptions(command: Command): Command {
  return command
    .optionsGroup('Reaching a source:')
    .option('--conf <file>', "Ceph's configuration (default: as Ceph's tools find it)")
    .option('--id <user>', 'the Ceph user (default: admin)')
    .option('--keyring <file>', "the file with that user's key")
    .option('--secrets <dir>', "the folder with libvirt's secrets, for libvirt: sources")
    .optionsGroup('Options:');
}

export function sourceContextOf({ conf, id, keyring, secrets }: SourceFlags): SourceContext {
  return { ceph: { conf, id, keyring }, secretDirectory: secrets };
}
