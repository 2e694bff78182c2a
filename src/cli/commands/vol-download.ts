import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { printable } from '../../../gateway/printable.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { stopSignal } from '../../service/signals.js';
import { rebuiltSpecOf } from '../../sources/source.js';
import { diskOf } from '../../sources/source-context.js';
import { splitPrefix } from '../../sources/source-kinds.js';
import type { SourceOptions } from '../../sources/source-options.js';
import { formatSize } from '../../text/units.js';
import type { DownloadResult } from '../../volumes/download/download.js';
import { describeAccount } from '../account.js';
import { withExamples, withSourceOptions } from '../options.js';
import { announce, type JsonFlag, remark, report, withJsonOption } from '../output.js';
import { withProgress } from '../progress.js';
import { volCommand } from '../volume-arguments.js';

interface DownloadFlags extends SourceOptions, JsonFlag {
  force?: boolean;
  resume?: boolean;
  from?: string;
}

function describe(path: string, { sizeBytes, dataBytes, resumedAt }: DownloadResult): string {
  const resumed = resumedAt ? `, after resuming at ${formatSize(resumedAt)}` : '';
  return `${printable(path)}: ${formatSize(sizeBytes)}, with ${formatSize(dataBytes)} of data copied${resumed}`;
}

async function downloadVolume(text: string, path: string, flags: DownloadFlags): Promise<void> {
  const isStream = path === '-';
  if (isStream && flags.json) throw new BlockgateError(Errno.EINVAL, '--json would mix with the data', 'Name a file');
  if (splitPrefix(path).hasPrefix)
    remark(`${path} is taken as the name of a raw file. To write to a source, use \`vol clone\` or \`vol upload\``);
  const besideFile = flags.salvage && !isStream && !path.startsWith('/dev/') ? `${path}.damage` : undefined;
  const source = await diskOf(text, { ...flags, damageMap: flags.damageMap ?? besideFile });
  const { download } = await import('../../volumes/download/download.js');
  const { force, resume, from } = flags;
  const result = await download(source, path, {
    force,
    resume,
    from,
    signal: stopSignal(),
    withProgress: (totalBytes, work) => withProgress('downloading', totalBytes, work),
  });
  const mapPath = rebuiltSpecOf(source)?.damageMapPath;
  const damageMap = mapPath !== undefined && existsSync(mapPath) ? mapPath : undefined;
  if (!isStream) report(flags, { path, ...result, damageMap }, () => describe(path, result));
  if (damageMap !== undefined) remark(`the ranges that could not be read are listed in ${damageMap}`);
  const account = describeAccount(result);
  if (account !== undefined && !flags.json) (isStream ? remark : announce)(account);
}

export function register(program: Command): void {
  const command = volCommand(program, 'download', 'copy a volume, snapshot or rebuilt image to a sparse file')
    .argument('<source>')
    .argument('<file>', 'a new file, or - for standard output')
    .option('--force', 'replace the file, or overwrite a block device')
    .option('--resume', 'go on with a download that was interrupted')
    .addOption(
      new Option('--from <snapshot>', 'the file is a copy of this earlier snapshot: update it').conflicts([
        'force',
        'resume',
      ]),
    )
    .action(downloadVolume);
  withExamples(
    withSourceOptions(withJsonOption(command)),
    'vol download rbd:rbd/vm1@monday vm1.img',
    'vol download rbd:rbd/vm1@tuesday vm1.img --from monday',
    'vol download rados:rbd/rbd_data.10226b8b4567 lost.img --salvage',
    'vol download lvm:vg0/data - | zstd > data.img.zst',
  );
}
