/** A kind of source that only the tests have: another disk without its first 4 KiB. */
import { SliceDevice } from '#dist/gateway/devices/slice-device.js';
import { diskName, formatSource } from '#dist/src/sources/source.js';
import { malformedSource } from '#dist/src/sources/source-kind.js';

export const TAIL = {
  prefix: 'tail',
  form: 'tail:SOURCE',
  meaning: 'a disk without its first page',
  operand: 'source',
  async parse(text, { resolveInner }) {
    if (text === '') throw malformedSource(this, text);
    const inner = await resolveInner(text);
    return {
      kind: 'derived',
      text: `tail:${formatSource(inner)}`,
      name: diskName(inner),
      description: 'cut from another disk',
      readOnly: false,
      spec: { kind: 'layer', moduleUrl: import.meta.url, settings: 4096 },
      inner,
    };
  },
};

export async function openLayer(inner, skippedBytes) {
  const slice = new SliceDevice(inner, skippedBytes, inner.sizeBytes - skippedBytes);
  return Object.assign(slice, { close: () => inner.close() });
}
