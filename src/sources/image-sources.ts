/** The `qcow2:` and `vmdk:` sources. */
import { join } from 'node:path';
import type { Qcow2Settings } from '../../gateway/backends/images/qcow2/open-qcow2.js';
import { exists } from '../host/paths.js';
import { type DerivedSource, type DiskSource, formatSource } from './source.js';
import { malformedSource, type Parsing, type SourceKind } from './source-kind.js';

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

async function imageIn(
  format: 'qcow2' | 'vmdk',
  innerText: string,
  { resolveInner, allowedParents = [] }: Parsing,
  snapshot?: string,
): Promise<DerivedSource> {
  const inner = await resolveInner(innerText);
  const label = formatSource(inner);
  const settings: Qcow2Settings = { label, path: pathOf(inner), allowedPaths: allowedParents, snapshot };
  const moduleUrl = new URL(`../../gateway/backends/images/${format}/open-${format}.js`, import.meta.url).href;
  return {
    kind: 'derived',
    text: `${format}:${label}`,
    name: inner.kind === 'volume' ? inner.volume : inner.name,
    snapshot,
    description: `inside a ${format} file`,
    readOnly: true,
    isImage: true,
    spec: { kind: 'layer', moduleUrl, settings },
    inner,
  };
}

export const QCOW2: SourceKind = {
  prefix: 'qcow2',
  form: 'qcow2:SOURCE[#SNAP]',
  meaning: 'the disk inside a qcow2 image, with its parents',
  operand: 'source',
  async parse(text, parsing) {
    if (/^#|^$|\0/.test(text)) throw malformedSource(this, text);
    const [innerText, snapshot] = await splitAtSnapshot(text);
    const image = await imageIn('qcow2', innerText, parsing, snapshot);
    const needsMark = snapshot !== undefined || image.text.includes('#');
    return needsMark ? { ...image, text: `${image.text}#${snapshot ?? ''}` } : image;
  },
};

export const VMDK: SourceKind = {
  prefix: 'vmdk',
  form: 'vmdk:SOURCE',
  meaning: 'likewise for VMDK, named by its descriptor',
  operand: 'source',
  parse(text, parsing) {
    if (text === '') throw malformedSource(this, text);
    return imageIn('vmdk', text, parsing);
  },
};
