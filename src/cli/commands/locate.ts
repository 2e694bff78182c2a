import { type Command, InvalidArgumentError, Option } from 'commander';
import { SECTOR_BYTES } from '../../../gateway/layout/on-disk.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { Location } from '../../recovery/locate.js';
import { diskOf } from '../../sources/source-context.js';
import type { SourceOptions } from '../../sources/source-options.js';
import { parseSize } from '../../text/units.js';
import { asArgument, withExamples, withSourceOptions } from '../options.js';
import { formatFields, type JsonFlag, report, withJsonOption } from '../output.js';

interface LocateFlags extends SourceOptions, JsonFlag {
  sector?: number;
  offset?: number;
}

function parseSector(text: string): number {
  if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text) * SECTOR_BYTES)) return Number(text);
  throw new InvalidArgumentError('Give a whole number from 0 up, below 2^44.');
}

function stateOf({ error, exists, parent, objectBytes = 0, objectOffset }: Location): string {
  if (error !== undefined) return error;
  if (!exists) return `does not exist, so the byte ${parent ? "is the parent's" : 'is zero'}`;
  return `has ${objectBytes} bytes${objectOffset < objectBytes ? '' : ', so the byte is zero'}`;
}

function describe(location: Location): string {
  const { object, objectOffset, pool, namespace, snapshotId, path, command, parent } = location;
  const fields = formatFields({
    object,
    'offset in it': objectOffset,
    pool,
    namespace: namespace || undefined,
    'snapshot id': snapshotId,
    state: stateOf(location),
    file: path,
    [snapshotId === undefined ? 'fetch' : 'fetch its head']: command,
  });
  return parent === undefined ? fields : `${fields}\n\nIn the parent:\n${describe(parent)}`;
}

async function locateByte(text: string, flags: LocateFlags): Promise<void> {
  const offset = flags.sector === undefined ? flags.offset : flags.sector * SECTOR_BYTES;
  if (offset === undefined)
    throw new BlockgateError(Errno.EINVAL, 'there is nothing to locate', 'Give --sector or --offset');
  const { locate } = await import('../../recovery/locate.js');
  const location = await locate(await diskOf(text, flags), offset);
  report(flags, { offset, ...location }, () => describe(location));
}

export function register(program: Command): void {
  const command = program
    .command('locate')
    .description('find the RADOS object behind a sector or byte')
    .argument('<source>', 'an rbd:, rados: or objects: source')
    .addOption(
      new Option('--sector <number>', 'a sector of 512 bytes, from 0').argParser(parseSector).conflicts('offset'),
    )
    .option('--offset <bytes>', 'a byte, from 0', asArgument(parseSize))
    .action(locateByte);
  withExamples(
    withSourceOptions(withJsonOption(command)),
    'locate rbd:rbd/vm1 --sector 2048',
    'locate rados:rbd/rb.0.1066.2ae8944a --offset 1.5G --json',
  );
}
