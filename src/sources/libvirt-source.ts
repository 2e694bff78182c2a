import { openPool } from '../pools/drivers/open-pool.js';
import { memberNamed } from '../pools/names.js';
import { malformedSource, type SourceKind } from './source-kind.js';

export const LIBVIRT: SourceKind = {
  prefix: 'libvirt',
  form: 'libvirt:POOL.xml[#VOLUME]',
  meaning: 'the pool that libvirt defines',
  operand: 'path',
  // Every other start is spared loading the XML parser.
  async parse(text, context) {
    const { poolDefinedIn, splitAtVolume } = await import('./libvirt/definition.js');
    const [path, memberName] = await splitAtVolume(text);
    if (path === '' || text.includes('\0')) throw malformedSource(this, text);
    const pool = await poolDefinedIn(path, context);
    if (memberName === undefined) return { kind: 'pool', pool };
    const member = memberNamed(pool, memberName);
    openPool(pool).checkNames(member);
    return member;
  },
};
