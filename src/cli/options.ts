/** Options and argument parsers that several commands share. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { sendLogsTo } from '../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import type { SourceOptions } from '../library/types.js';
import type { RebuildHints } from '../recovery/rebuilt-source.js';
import { type DiskSource, resolveDisk, type SourceContext } from '../source.js';
import { parseSize } from '../units.js';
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

export const SOURCE_FORMS_HELP = `
Sources:
  PATH, file:PATH                        a raw file or any block device
  rbd:POOL[/NAMESPACE]/IMAGE[@SNAP]      an RBD image
  lvm:VG/LV[@SNAP]                       a logical volume
  zfs:POOL/PATH[@SNAP]                   a zvol
  DIR/, rbd:POOL/, lvm:VG/, zfs:POOL/    all volumes of a pool
  libvirt:POOL.xml[#VOLUME]              the pool that libvirt defines
  rados:POOL[/NAMESPACE]/PREFIX[@SNAP]   an image rebuilt from its objects
  objects:DIR/PREFIX                     likewise, from object files`;

export type SourceFlags = SourceOptions;
export type AccessFlags = Pick<SourceFlags, 'conf' | 'id' | 'keyring' | 'secrets'>;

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
    .optionsGroup('Options:');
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
    .option('--salvage', 'read zeroes in place of unreadable objects, and record them')
    .addOption(new Option('--damage-map <file>', 'where --salvage records them').implies({ salvage: true }))
    .optionsGroup('Options:');
}

/** For a command with `withAccessOptions`. */
export function accessContextOf({ conf, id, keyring, secrets }: AccessFlags): SourceContext {
  return { ceph: { conf, id, keyring }, secretDirectory: secrets };
}

/** For a command with `withSourceOptions`. */
export function sourceContextOf(flags: SourceFlags): SourceContext {
  const hints: RebuildHints = {
    sizeBytes: flags.size,
    objectBytes: flags.objectSize,
    stripeUnitBytes: flags.stripeUnit,
    stripeCount: flags.stripeCount,
    parents: flags.parent,
    overlapBytes: flags.overlap,
    salvage: flags.salvage,
    damageMapPath: flags.damageMap,
  };
  return { ...accessContextOf(flags), hints };
}

/** The one disk that a command works on. Options that would have no effect on it are refused. */
export async function diskOf(text: string, flags: SourceFlags): Promise<DiskSource> {
  const context = sourceContextOf(flags);
  const source = await resolveDisk(text, context);
  if (source.kind === 'rebuilt' || Object.values(context.hints ?? {}).every((hint) => hint === undefined))
    return source;
  const cause = `${text} is not rebuilt from objects, so --size, --salvage and the like do not apply`;
  throw new BlockgateError(Errno.EINVAL, cause, 'Leave them out, or write rados: in place of rbd:');
}
