/** The `qcow2:` source. */
import { join } from 'node:path';
import type { Qcow2Settings } from '../../gateway/backends/images/qcow2/open-qcow2.js';
import { exists } from '../host/paths.js';
import { type DiskSource, formatSource } from './source.js';
import { malformedSource, type SourceKind } from './source-kind.js';

const MODULE_URL = new URL('../../gateway/backends/images/qcow2/open-qcow2.js', import.meta.url).href;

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

export const QCOW2: SourceKind = {
  prefix: 'qcow2',
  form: 'qcow2:SOURCE[#SNAP]',
  meaning: 'the disk inside a qcow2 image, with its parents',
  operand: 'source',
  async parse(text, { resolveInner, allowedParents = [] }) {
    if (/^#|^$|\0/.test(text)) throw malformedSource(this, text);
    const [innerText, snapshot] = await splitAtSnapshot(text);
    const inner = await resolveInner(innerText);
    const label = formatSource(inner);
    const settings: Qcow2Settings = { label, path: pathOf(inner), allowedPaths: allowedParents, snapshot };
    return {
      kind: 'derived',
      text: `qcow2:${label}${snapshot === undefined && !label.includes('#') ? '' : `#${snapshot ?? ''}`}`,
      name: inner.kind === 'volume' ? inner.volume : inner.name,
      snapshot,
      description: 'inside a qcow2 file',
      readOnly: true,
      isImage: true,
      spec: { kind: 'layer', moduleUrl: MODULE_URL, settings },
      inner,
    };
  },
};
