import { basename, dirname, resolve } from 'node:path';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { SourceKind } from './source-kind.js';

export const FILE: SourceKind = {
  prefix: 'file',
  form: 'PATH, file:PATH',
  meaning: 'a raw file or any block device',
  poolForm: 'DIR/',
  operand: 'path',
  parse(text) {
    if (text === '' || text.includes('\0'))
      throw new BlockgateError(Errno.EINVAL, 'a source needs a path', 'Write file:PATH');
    const path = resolve(text);
    if (text.endsWith('/')) return { kind: 'pool', pool: { backend: 'dir', path } };
    return { kind: 'volume', pool: { backend: 'dir', path: dirname(path) }, volume: basename(path) };
  },
};
