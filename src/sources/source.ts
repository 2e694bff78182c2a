/** What the text of a source means, as plain data. */
import type { LayerSpec } from '../../gateway/backends/layer.js';
import type { RebuiltSpec } from '../../gateway/backends/rebuilt/open-rebuilt.js';
import { memberLabel, nameOfMember, type PoolRef, poolLabel, type VolumeSource } from '../pools/names.js';

export interface PoolSource {
  kind: 'pool';
  pool: PoolRef;
}

/** A disk that is in no pool, but is made out of something: loose objects, or the disk of another source. */
export interface DerivedSource {
  kind: 'derived';
  /** As a user would type it, with no secret. */
  text: string;
  name: string;
  snapshot?: string | undefined;
  /** Completes the sentence "it is ...". */
  description: string;
  readOnly: boolean;
  /** Its layer opens an `ImageDevice`, and takes a `snapshot` among its settings. */
  isImage?: boolean | undefined;
  /** Present if its layer needs a passphrase. Without any file, that is asked for. */
  keyFiles?: string[] | undefined;
  spec: RebuiltSpec | LayerSpec;
  /** The source behind its prefix. A layer gets that one's device. */
  inner?: DiskSource | undefined;
  /** Further sources behind its prefix. They are only read. */
  others?: DiskSource[] | undefined;
}

/** Anything that can be opened as one device. */
export type DiskSource = VolumeSource | DerivedSource;
export type Source = PoolSource | DiskSource;

/** The source at the bottom of a stack of prefixes. */
export function baseOf(source: Source): Source {
  return source.kind === 'derived' && source.inner !== undefined ? baseOf(source.inner) : source;
}

/** A source, and all that stand behind its prefixes. */
export function sourcesIn(source: Source): Source[] {
  if (source.kind !== 'derived') return [source];
  return [source, ...[source.inner ?? [], source.others ?? []].flat().flatMap(sourcesIn)];
}

/** Whether a passphrase is needed anywhere in a stack of prefixes. */
export function isEncrypted(source: Source): boolean {
  return sourcesIn(source).some((each) => each.kind === 'derived' && each.keyFiles !== undefined);
}

/** The pool that holds a source's bytes, if one does. */
export function poolBehind(source: Source): PoolRef | undefined {
  const base = baseOf(source);
  return base.kind === 'derived' ? undefined : base.pool;
}

/** The image that is rebuilt from its objects at the bottom of a source, if there is one. */
export function rebuiltSpecOf(source: Source): RebuiltSpec | undefined {
  const base = baseOf(source);
  return base.kind === 'derived' && base.spec.kind === 'rebuilt' ? base.spec : undefined;
}

export const FROZEN_REMEDY =
  '`blockgate vol clone` makes a copy that can be changed; served or mounted with --snapshot, it takes writes until exit';

/** Whether it can only be read, whatever the options say. */
export function isFrozen(source: DiskSource): boolean {
  if (source.snapshot !== undefined) return true;
  return source.kind === 'derived' && (source.readOnly || (source.inner !== undefined && isFrozen(source.inner)));
}

/** The name that a disk goes by unless the user gives it one. */
export function diskName(source: DiskSource): string {
  return nameOfMember(source.kind === 'volume' ? source : { volume: source.name, snapshot: source.snapshot });
}

/** The source as a user would type it. It holds no secret. */
export function formatSource(source: Source): string {
  if (source.kind === 'pool') return poolLabel(source.pool);
  return source.kind === 'volume' ? memberLabel(source.pool, source) : source.text;
}

/** Splits `[NAME=]SOURCE`. An equals sign after a slash or a colon belongs to the source. */
export function splitNamedSource(text: string): { name: string | undefined; source: string } {
  const [, name, source = text] = /^([^=/:]*)=(.*)$/s.exec(text) ?? [];
  return { name, source };
}
