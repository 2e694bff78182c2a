import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { LuksDevice } from '../../../gateway/backends/luks/luks-device.js';
import type { Range } from '../../../gateway/device.js';
import { findLayer, imageFactsIn } from '../../../gateway/hosting/layers.js';
import { DEFAULT_PORT } from '../../../gateway/nbd/protocol.js';
import { mergeRanges } from '../../../gateway/ranges.js';
import { extentsOf } from '../../copy/extents.js';
import { throwIfInterrupted } from '../../copy/transfer.js';
import { openPool } from '../../pools/drivers/open-pool.js';
import { memberLabel } from '../../pools/names.js';
import type { VolumeInfo } from '../../pools/pool.js';
import { isTemporary } from '../../pools/temporary-names.js';
import { parseHostPort } from '../../serve/listen.js';
import { withDevice } from '../../sources/prepare-disk.js';
import { resolvePool } from '../../sources/resolve.js';
import { type DiskSource, diskName, formatSource, isFrozen, splitNamedSource } from '../../sources/source.js';
import { accessContextOf, diskOf } from '../../sources/source-context.js';
import type { AccessOptions, SourceOptions } from '../../sources/source-options.js';
import { formatSize } from '../../text/units.js';
import { drawAllocation } from '../allocation-picture.js';
import { diskElement } from '../disk-element.js';
import { runLongWork } from '../long-work.js';
import { asArgument, withAccessOptions, withExamples, withSourceOptions } from '../options.js';
import {
  formatFields,
  formatTable,
  type JsonFlag,
  print,
  remark,
  report,
  sizeCell,
  sizeColumn,
  withJsonOption,
} from '../output.js';
import { volCommand } from '../volume-arguments.js';

interface InfoFlags extends SourceOptions, JsonFlag {
  libvirt?: boolean;
  listen?: { host: string; port: number };
  socket?: string;
  target?: string;
  readOnly?: boolean;
}

async function list(text: string, flags: AccessOptions & JsonFlag): Promise<void> {
  const ref = await resolvePool(text, accessContextOf(flags));
  const volumes = (await openPool(ref).volumes())
    .filter(({ name }) => !isTemporary(name))
    .sort((a, b) => (a.name < b.name ? -1 : 1))
    .map(({ details, ...volume }) => ({
      source: memberLabel(ref, { volume: volume.name }),
      ...volume,
      type: details.type,
      ...details,
    }));
  report(flags, volumes, () =>
    formatTable(volumes, [
      { title: 'name', cell: ({ name }) => name },
      sizeColumn('size', ({ sizeBytes, type }) => (type === undefined ? undefined : sizeBytes)),
      sizeColumn('allocated', ({ allocatedBytes }) => allocatedBytes),
      { title: 'type', cell: ({ type }) => type },
      { title: 'parent', cell: ({ parent }) => parent },
    ]),
  );
  for (const problem of new Set(volumes.flatMap((volume) => volume.problem ?? []))) if (!flags.json) remark(problem);
}

async function describe(source: DiskSource): Promise<VolumeInfo> {
  if (source.kind === 'volume') return openPool(source.pool).info(source);
  return withDevice(source, { readOnly: true }, async (device) => {
    const facts = source.isImage ? imageFactsIn(device) : undefined;
    const luks = source.keyFiles && findLayer(device, LuksDevice)?.unlocked.layout;
    return {
      name: source.name,
      sizeBytes: device.sizeBytes,
      isSparse: luks === undefined,
      parent: facts?.parent,
      details: {
        type: `image ${source.description}`,
        objectPrefix: source.spec.kind === 'rebuilt' ? source.name : undefined,
        ...facts?.details,
        ...(luks && {
          version: luks.version,
          uuid: luks.uuid,
          keyBits: 8 * luks.keyBytes,
          sectorBytes: luks.sectorBytes,
        }),
      },
    };
  });
}

/** Words a detail for people: `objectBytes: 4194304` becomes `object size: 4 MiB`. */
function detailField([key, value]: [string, VolumeInfo['details'][string]]) {
  const label = key.replace(/[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`);
  return key.endsWith('Bytes') && typeof value === 'number'
    ? [label.replace(/bytes$/, 'size'), formatSize(value)]
    : [label, value];
}

async function info(text: string, flags: InfoFlags): Promise<void> {
  const named = flags.libvirt ? splitNamedSource(text) : { name: undefined, source: text };
  const source = await diskOf(named.source, flags);
  const { details, ...volume } = await describe(source);
  if (flags.libvirt) {
    const { socket, listen = { host: '127.0.0.1', port: DEFAULT_PORT }, target = 'vdb' } = flags;
    const readOnly = flags.readOnly === true || isFrozen(source);
    const address = socket === undefined ? listen : { path: resolve(socket) };
    print(diskElement({ exportName: named.name ?? diskName(source), address, target, readOnly }));
    return;
  }
  report(flags, { source: formatSource(source), ...volume, snapshot: source.snapshot, ...details }, () =>
    formatFields({
      source: formatSource(source),
      size: `${formatSize(volume.sizeBytes)} (${volume.sizeBytes} bytes)`,
      allocated: sizeCell(volume.allocatedBytes),
      sparse: volume.isSparse,
      parent: volume.parent,
      ...Object.fromEntries(Object.entries(details).map(detailField)),
      problem: volume.problem,
    }),
  );
}

async function map(text: string, flags: SourceOptions & JsonFlag): Promise<void> {
  const source = await diskOf(text, flags);
  const found: Range[] = [];
  const sizeBytes = await runLongWork('mapping', ({ signal }) =>
    withDevice(source, { readOnly: true }, async (device) => {
      for await (const extent of extentsOf(device, [{ offset: 0, length: device.sizeBytes }])) {
        throwIfInterrupted(signal);
        if (!extent.isHole) found.push(extent);
      }
      return device.sizeBytes;
    }),
  );
  const ranges = mergeRanges(found);
  const dataBytes = ranges.reduce((sum, { length }) => sum + length, 0);
  const summary = `${formatSize(dataBytes)} of ${formatSize(sizeBytes)} may hold data`;
  report(
    flags,
    { source: formatSource(source), sizeBytes, dataBytes, ranges },
    () => `${drawAllocation(ranges, sizeBytes)}\n${summary}`,
  );
}

function parseTarget(text: string): string {
  if (!/^[sv]d[a-z]{1,3}$/.test(text))
    throw new InvalidArgumentError('Give a name such as vdb (virtio) or sdb (SCSI).');
  return text;
}

export function register(program: Command): void {
  const add = (name: string, description: string) => withJsonOption(volCommand(program, name, description));
  withExamples(
    withAccessOptions(add('list', "list a pool's volumes")),
    'vol list rbd:rbd/',
    'vol list /srv/disks/ --json',
  )
    .argument('<pool>')
    .action(list);
  const ofLibvirt = (flags: string, description: string) =>
    new Option(flags, description).implies({ libvirt: true }).conflicts('json');
  withExamples(
    withSourceOptions(add('info', 'describe a volume or snapshot')),
    'vol info lvm:vg0/vm1',
    'vol info vm=rbd:rbd/vm1 --libvirt --socket /run/vm.sock',
  )
    .argument('<source>', 'SOURCE; with --libvirt, [NAME=]SOURCE as it is served')
    .addOption(ofLibvirt('--libvirt', 'print the <disk> element that attaches its export to a guest'))
    .addOption(
      ofLibvirt('--listen <host:port>', 'where it is served (default: 127.0.0.1:10809)').argParser(
        asArgument(parseHostPort),
      ),
    )
    .addOption(ofLibvirt('--socket <path>', 'the Unix socket that it is served on').conflicts('listen'))
    .addOption(ofLibvirt('--target <name>', "the disk's name in the guest (default: vdb)").argParser(parseTarget))
    .addOption(ofLibvirt('--read-only', 'attach it read-only'))
    .action(info);
  withExamples(
    withSourceOptions(add('map', 'draw where a volume holds data')),
    'vol map rbd:rbd/vm1',
    'vol map disk.img --json',
  )
    .argument('<source>')
    .action(map);
}
