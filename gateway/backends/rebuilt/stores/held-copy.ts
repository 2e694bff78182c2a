import type { Address } from '../../../../native/ffi.js';
import type { GroupCopy } from '../osd/group-copy.js';
import { decodeObjectInfo, INFO_ATTRIBUTE, type ObjectInfo } from '../osd/object-attributes.js';
import type { ObjectFileName } from './file-names.js';
import type { OmapBuilder } from './object-store.js';

export interface FileFacts {
  sizeBytes: number;
  modifiedMs: number;
  changedMs: number;
}

/** One replica or shard of an object, in a file, a folder or an archive. */
export interface HeldCopy {
  /** For messages. */
  readonly path: string;
  readonly name: ObjectFileName;
  /** Absent for a file that has been taken out of its placement group. */
  readonly group: GroupCopy | undefined;
  /** A file that holds its bytes and nothing else, and will still be there after this command. */
  readonly lastingPath: string | undefined;
  /** False where its group vouches for its version, and nothing for its bytes. */
  readonly isChecksummed: boolean;
  /** Set for a shard on which an append was undone. */
  readonly mayBeTooLong?: boolean;

  /** Remembers which file this is. One that cannot be read now says so when it is needed. */
  pin(): Promise<void>;
  stat(): Promise<FileFacts>;
  /** Fills the whole range or rejects. It waits for as long as that takes. */
  read(offset: number, length: number, address: Address): Promise<void>;
  /** Likewise, but into memory of its own, so that it can give up on a stalled disk. */
  readStart(length: number): Promise<Buffer>;
  attribute(name: string): Promise<Buffer | undefined>;
  addOmapTo(omap: OmapBuilder): Promise<void>;
}

/** An object, as its replicas or its shards make it up. */
export interface JoinedObject {
  readonly sizeBytes: number;
  /** Changes whenever the object does. */
  readonly version: string;
  /** Undefined where the OSD's attributes were not copied. */
  readonly info: ObjectInfo | undefined;
  readonly path: string | undefined;
  /** The range lies inside the object. */
  read(offset: number, length: number, address: Address): Promise<void>;
  /** Reads and compares all that there is of it. Rejects if `read` would. */
  verify(): Promise<void>;
  /** What its copies agree on, of what is beside its bytes. `what` completes "the ... of OBJECT". */
  ask<Value>(what: string, read: (copy: HeldCopy) => Promise<Value>): Promise<Value>;
}

/** Hears what the user should know of an object that can be read. With `isGuess`, its bytes may be wrong. */
export type Remarker = (remark: string, isGuess: boolean) => void;

export async function infoOf(copy: HeldCopy): Promise<ObjectInfo | undefined> {
  const bytes = await copy.attribute(INFO_ATTRIBUTE);
  return bytes && decodeObjectInfo(bytes, typeof copy.name.copy === 'number', `the object info of ${copy.path}`);
}
