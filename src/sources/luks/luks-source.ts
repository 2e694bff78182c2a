import type { LuksSettings } from '../../../gateway/backends/luks/open-luks.js';
import { type DerivedSource, type DiskSource, formatSource } from '../source.js';
import { malformedSource, type SourceKind } from '../source-kind.js';

const MODULE_URL = new URL('../../../gateway/backends/luks/open-luks.js', import.meta.url).href;

export function plainTextOf(inner: DiskSource, keyFiles: string[]): DerivedSource {
  const settings: LuksSettings = { label: formatSource(inner) };
  return {
    kind: 'derived',
    text: `luks:${settings.label}`,
    name: inner.kind === 'volume' ? inner.volume : inner.name,
    snapshot: inner.snapshot,
    description: 'inside a LUKS volume',
    readOnly: false,
    keyFiles,
    spec: { kind: 'layer', moduleUrl: MODULE_URL, settings },
    inner,
  };
}

export const LUKS: SourceKind = {
  prefix: 'luks',
  form: 'luks:SOURCE',
  meaning: 'the plain text of a LUKS volume; give --key-file, or type the passphrase',
  operand: 'source',
  async parse(text, { resolveInner, keyFiles = [] }) {
    if (text === '') throw malformedSource(this, text);
    return plainTextOf(await resolveInner(text), keyFiles);
  },
};
