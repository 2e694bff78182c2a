/** `libvirt:VOLUME.xml`: the disk that `virsh vol-dumpxml` describes, in the format that it states. */
import { isAbsolute } from 'node:path';
import { qemuImageIn } from '../image-sources.js';
import { plainTextOf } from '../luks/luks-source.js';
import type { DiskSource } from '../source.js';
import type { Parsing } from '../source-kind.js';
import type { XmlElement } from './xml.js';

/** With `none` and the rest, a disk pool gives the type of a partition. */
const RAW_FORMATS = /^(raw|iso|none|linux(-\w+)?|fat16|fat32)$/;

function placeOf(definition: XmlElement, { resolveInner }: Parsing): Promise<DiskSource> {
  const path = definition.child('target')?.child('path')?.text;
  if (path !== undefined && isAbsolute(path)) return resolveInner(`file:${path}`);
  if (definition.attribute('type') === 'network' && /^[^/:]+(\/[^/]+){1,2}$/.test(path ?? ''))
    return resolveInner(`rbd:${path}`);
  throw definition.refusal('lacks an absolute <path> in <target>', 'Compare it with `virsh vol-dumpxml`');
}

export async function diskDefinedBy(
  definition: XmlElement,
  snapshot: string | undefined,
  parsing: Parsing,
): Promise<DiskSource> {
  const place = await placeOf(definition, parsing);
  const target = definition.child('target');
  const format = target?.child('format')?.attribute('type') ?? 'raw';
  const encryption = target?.child('encryption');
  const refusal = (what: string) => definition.refusal(`states ${what}`, 'Serve it with qemu-nbd, and name that URI');
  if (snapshot !== undefined && format !== 'qcow2')
    throw definition.refusal(
      `describes one volume in the format ${format}`,
      'After it, # chooses only a snapshot of qcow2',
    );
  if (format === 'luks' || (RAW_FORMATS.test(format) && encryption?.attribute('format')?.startsWith('luks')))
    return plainTextOf(place, parsing.keyFiles ?? []);
  if (encryption !== undefined) throw refusal(`an encryption that Blockgate cannot read in the format ${format}`);
  if (format === 'qcow2' || format === 'vmdk') return qemuImageIn(format, place, parsing, snapshot);
  if (RAW_FORMATS.test(format)) return place;
  throw refusal(`the format ${JSON.stringify(format)}, and Blockgate reads only raw, qcow2, vmdk and luks`);
}
