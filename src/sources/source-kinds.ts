import { FILE } from './file-source.js';
import { QCOW2, RBD_EXPORT, VMDK } from './image-sources.js';
import { LIBVIRT } from './libvirt-source.js';
import { LUKS } from './luks/luks-source.js';
import { LVM, RBD, ZFS } from './pooled-source.js';
import { OBJECTS, RADOS } from './rebuilt-source.js';
import { NBD } from './remote/nbd-source.js';
import type { SourceKind } from './source-kind.js';

/** Every prefix, in the order of the help. */
// biome-ignore format: one line for each kind
export const SOURCE_KINDS: readonly SourceKind[] = [
  FILE,
  RBD,
  LVM,
  ZFS,
  LIBVIRT,
  RADOS,
  OBJECTS,
  QCOW2,
  VMDK,
  RBD_EXPORT,
  LUKS,
  NBD,
];

/** A text without a known prefix is a path. */
export function splitPrefix(text: string): { kind: SourceKind; rest: string; hasPrefix: boolean } {
  const kind = SOURCE_KINDS.find(({ prefix, pattern }) => pattern?.test(text) ?? text.startsWith(`${prefix}:`));
  if (kind === undefined) return { kind: FILE, rest: text, hasPrefix: false };
  return { kind, rest: kind.pattern ? text : text.slice(kind.prefix.length + 1), hasPrefix: true };
}

export function poolForms(): string {
  return SOURCE_KINDS.flatMap(({ poolForm }) => poolForm ?? []).join(', ');
}
