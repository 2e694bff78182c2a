/** From the options that go with a source's text to what resolving it needs. */
import { resolve } from 'node:path';
import { BlockgateError, Errno } from '../../native/errors.js';
import { resolveDisk } from './resolve.js';
import { type DiskSource, isEncrypted, rebuiltSpecOf, type Source } from './source.js';
import type { RebuildHints, SourceContext } from './source-kind.js';
import type { AccessOptions, SourceOptions } from './source-options.js';

export function accessContextOf({
  conf,
  id,
  keyring,
  secrets,
  allowParent,
  keyFile = [],
}: AccessOptions): SourceContext {
  return {
    ceph: { conf, id, keyring },
    secretDirectory: secrets,
    allowedParents: allowParent?.map((path) => resolve(path)),
    keyFiles: [keyFile].flat().map((path) => resolve(path)),
  };
}

export function sourceContextOf(flags: SourceOptions): SourceContext {
  const hints: RebuildHints = {
    sizeBytes: flags.size,
    objectBytes: flags.objectSize,
    stripeUnitBytes: flags.stripeUnit,
    stripeCount: flags.stripeCount,
    parents: flags.parent,
    overlapBytes: flags.overlap,
    ecProfile: flags.ecProfile,
    salvage: flags.salvage,
    damageMapPath: flags.damageMap,
  };
  return { ...accessContextOf(flags), hints };
}

/** Without the prefix a volume would be read as cipher text, and written as plain text. */
export function checkKeyIsUsed({ keyFile = [] }: AccessOptions, sources: Source[]): void {
  if (keyFile.length === 0 || sources.some(isEncrypted)) return;
  throw new BlockgateError(Errno.EINVAL, 'a key file is given, but no source needs one', 'Put luks: before the source');
}

/** The one disk that a command works on. Options that would have no effect on it are refused. */
export async function diskOf(text: string, flags: SourceOptions, { takesAnyKey = false } = {}): Promise<DiskSource> {
  const context = sourceContextOf(flags);
  const source = await resolveDisk(text, context);
  if (!takesAnyKey) checkKeyIsUsed(flags, [source]);
  if (rebuiltSpecOf(source) !== undefined || Object.values(context.hints ?? {}).every((hint) => hint === undefined))
    return source;
  const cause = `${text} is not rebuilt from objects, so --size, --salvage and the like do not apply`;
  throw new BlockgateError(Errno.EINVAL, cause, 'Leave them out, or write rados: in place of rbd:');
}
