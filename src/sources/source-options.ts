/** Part of the library's public types, so it imports nothing. */

/** How to reach a source, as the flags of the same names say it. */
export interface SourceOptions {
  conf?: string;
  id?: string;
  keyring?: string;
  secrets?: string;
  allowParent?: string[];
  keyFile?: string | string[];
  /** This and the rest describe a rados: or objects: source. Sizes are in bytes. */
  size?: number;
  objectSize?: number;
  stripeUnit?: number;
  stripeCount?: number;
  parent?: string[];
  overlap?: number;
  ecProfile?: string;
  salvage?: boolean;
  damageMap?: string;
}

export type AccessOptions = Pick<SourceOptions, 'conf' | 'id' | 'keyring' | 'secrets' | 'allowParent' | 'keyFile'>;
