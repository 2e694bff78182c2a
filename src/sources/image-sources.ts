/** The `qcow2:`, `vmdk:` and `rbd-export:` sources. */
import { join } from 'node:path';
import type { Qcow2Settings } from '../../gateway/backends/images/qcow2/open-qcow2.js';
import type { RbdExportSettings } from '../../gateway/backends/images/rbd-export/open-rbd-export.js';
import { exists } from '../host/paths.js';
import { warnOfContainer } from './raw-warnings.js';
import { type DerivedSource, type DiskSource, formatSource } from './source.js';
import { malformedSource, type SourceContext, type SourceKind } from './source-kind.js';

/** The last `#` starts the snapshot, unless it is part of a file's name or chooses a volume of libvirt's. */
async function splitAtSnapshot(text: string): Promise<[inner: string, snapshot?: string | undefined]> {
  const [, inner, snapshot] = /^(.*)#([^#]*)$/s.exec(text) ?? [];
  if (inner === undefined || /^libvirt:[^#]*$/.test(inner) || (await exists(text.replace(/^file:/, '')))) return [text];
  return [inner, snapshot || undefined];
}

/** Where QEMU would have opened it, which is what the name of a parent starts from. */
function pathOf(source: DiskSource): string | undefined {
  if (source.kind !== 'volume') return undefined;
  const { pool, volume } = source;
  if (pool.backend === 'dir') return join(pool.path, volume);
  return pool.backend === 'lvm' ? join('/dev', pool.group, volume) : undefined;
}

function imageIn(
  format: string,
  inner: DiskSource,
  label: string,
  settings: { snapshot: string | undefined },
): DerivedSource {
  const { snapshot } = settings;
  const moduleUrl = new URL(`../../gateway/backends/images/${format}/open-${format}.js`, import.meta.url).href;
  const needsMark = snapshot !== undefined || (format !== 'vmdk' && label.includes('#'));
  return {
    kind: 'derived',
    text: `${format}:${label}${needsMark ? `#${snapshot ?? ''}` : ''}`,
    name: inner.kind === 'volume' ? inner.volume : inner.name,
    snapshot,
    description: format === 'rbd-export' ? 'inside an RBD export' : `inside a ${format} file`,
    readOnly: true,
    isImage: true,
    spec: { kind: 'layer', moduleUrl, settings },
    inner,
  };
}

export function qemuImageIn(
  format: 'qcow2' | 'vmdk',
  inner: DiskSource,
  { allowedParents = [] }: SourceContext,
  snapshot?: string,
): DerivedSource {
  const label = formatSource(inner);
  const settings: Qcow2Settings = { label, path: pathOf(inner), allowedPaths: allowedParents, snapshot };
  return imageIn(format, inner, label, settings);
}

/** As in QEMU's options, a comma in a name is written twice. */
const splitList = (text: string) =>
  text
    .replaceAll(',,', '\0')
    .split(',')
    .map((item) => item.replaceAll('\0', ','));
const joinList = (items: string[]) => items.map((item) => item.replaceAll(',', ',,')).join(',');

export const QCOW2: SourceKind = {
  prefix: 'qcow2',
  form: 'qcow2:SOURCE[#SNAP]',
  meaning: 'the disk inside a qcow2 image, with its parents',
  operand: 'source',
  async parse(text, parsing) {
    if (/^#|^$|\0/.test(text)) throw malformedSource(this, text);
    const [innerText, snapshot] = await splitAtSnapshot(text);
    return qemuImageIn('qcow2', await parsing.resolveInner(innerText), parsing, snapshot);
  },
};

export const VMDK: SourceKind = {
  prefix: 'vmdk',
  form: 'vmdk:SOURCE',
  meaning: 'likewise for VMDK, named by its descriptor',
  operand: 'source',
  async parse(text, parsing) {
    if (text === '') throw malformedSource(this, text);
    return qemuImageIn('vmdk', await parsing.resolveInner(text), parsing);
  },
};

export const RBD_EXPORT: SourceKind = {
  prefix: 'rbd-export',
  form: 'rbd-export:FILE[,DIFF...][#SNAP]',
  meaning: 'what `rbd export` or `export-diff` wrote, with later diffs over it',
  advice: ', with a comma in a name twice',
  operand: 'source',
  anchor(text, { anchorInner }) {
    const [, list = text, snapshot = ''] = /^(.*)(#[^#/]*)$/s.exec(text) ?? [];
    return joinList(splitList(list).map(anchorInner)) + snapshot;
  },
  async parse(text, { resolveInner }) {
    if (text.includes('\0')) throw malformedSource(this, text);
    const [list, snapshot] = await splitAtSnapshot(text);
    const items = (await exists(list)) ? [list] : splitList(list);
    if (items.includes('')) throw malformedSource(this, text);
    const files: DiskSource[] = [];
    for (const item of items) files.push(await resolveInner(item));
    const [first, ...others] = files as [DiskSource, ...DiskSource[]];
    // Whatever is no stream of `rbd` counts as a raw export.
    await warnOfContainer(first, this.prefix);
    const settings: RbdExportSettings = { labels: files.map(formatSource), snapshot };
    return { ...imageIn('rbd-export', first, joinList(settings.labels), settings), others };
  },
};
