import { openPool } from '../pools/drivers/open-pool.js';
import { memberNamed } from '../pools/names.js';
import { malformedSource, type SourceKind } from './source-kind.js';

export const LIBVIRT: SourceKind = {
  prefix: 'libvirt',
  form: 'libvirt:POOL.xml[#VOLUME]',
  meaning: 'the pool that libvirt defines; or VOLUME.xml, in its stated format',
  operand: 'path',
  // Every other start is spared loading the XML parser.
  async parse(text, context) {
    const { poolOf, readDefinition, splitAtVolume } = await import('./libvirt/definition.js');
    const [path, memberName] = await splitAtVolume(text);
    if (path === '' || text.includes('\0')) throw malformedSource(this, text);
    const definition = await readDefinition(path);
    if (definition.name === 'volume')
      return (await import('./libvirt/volume.js')).diskDefinedBy(definition, memberName, context);
    const pool = await poolOf(definition, context);
    if (memberName === undefined) return { kind: 'pool', pool };
    const member = memberNamed(pool, memberName);
    openPool(pool).checkNames(member);
    return member;
  },
};
