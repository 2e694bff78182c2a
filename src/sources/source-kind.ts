/** What a module provides to add a prefix. */
import type { CephOptions } from '../../gateway/backends/rbd/ceph-client.js';
import type { GeometryHints } from '../../gateway/backends/rebuilt/image-layer.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { DiskSource, Source } from './source.js';

/** What the user knows of an image whose header is lost, and what to do about damage. */
export interface RebuildHints extends GeometryHints {
  /** The parent, then its parent: each a source, or PREFIX@SNAP in the same place. */
  parents?: string[] | undefined;
  overlapBytes?: number | undefined;
  /** Ceph's settings of an erasure code, as in k=4,m=2. */
  ecProfile?: string | undefined;
  salvage?: boolean | undefined;
  /** Default: PREFIX.damage in the working directory. */
  damageMapPath?: string | undefined;
}

/** What the command line or the configuration says besides the source's own text. */
export interface SourceContext {
  ceph: CephOptions;
  hints?: RebuildHints | undefined;
  /** Where to look for libvirt's secrets. */
  secretDirectory?: string | undefined;
  /** Files and folders, besides its own, from which an image may take its parents. */
  allowedParents?: string[] | undefined;
  /** Each holds a passphrase for LUKS. */
  keyFiles?: string[] | undefined;
}

export interface Parsing extends SourceContext {
  /** For a prefix that stands before another source. */
  resolveInner(text: string): Promise<DiskSource>;
}

/** How a configuration file makes its sources independent of the working directory. */
export interface Anchoring {
  directory: string;
  anchorInner(text: string): string;
}

export interface SourceKind {
  /** Without its colon. */
  prefix: string;
  /** In place of the prefix: what its texts start with. It then gets them whole. */
  pattern?: RegExp;
  /** For `--help` and for errors, as in `lvm:VG/LV[@SNAP]`. */
  form: string;
  meaning: string;
  /** Ends the remedy for a malformed text, right behind the form. */
  advice?: string;
  /** The form for all volumes of a pool, if a closing slash means that. */
  poolForm?: string;
  /** What the text behind the prefix starts with. A configuration file's paths are relative to that file. */
  operand: 'name' | 'path' | 'source';
  /** Where `operand` does not tell it: makes the relative paths in the text behind the prefix absolute. */
  anchor?(text: string, anchoring: Anchoring): string;
  /** Gets the text behind the prefix. It opens no disk, and its result is plain data. */
  parse(text: string, parsing: Parsing): Source | Promise<Source>;
}

/** The error for a text, behind the prefix, that does not have the kind's form. */
export function malformedSource({ prefix, form, advice = '' }: SourceKind, text: string): BlockgateError {
  return new BlockgateError(Errno.EINVAL, `"${prefix}:${text}" is not a source`, `Write ${form}${advice}`);
}
