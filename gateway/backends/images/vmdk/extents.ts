/** From the lines of a descriptor to one map. */
import { CorruptionError, hasTextAt, SECTOR_BYTES } from '../../../layout/on-disk.js';
import type { Container } from '../container.js';
import type { DiskMap, Run } from '../disk-map.js';
import type { ExtentLine } from './descriptor.js';
import { SE_SPARSE_MAGIC, seSparseLayout, VMFS_SPARSE_MAGIC, vmfsSparseLayout } from './esxi-deltas.js';
import { GrainMap } from './grain-map.js';
import { HOSTED_MAGIC, hostedLayout } from './hosted-sparse.js';

export const SPARSE_KINDS = {
  SPARSE: { magic: HOSTED_MAGIC, layoutOf: hostedLayout },
  VMFSSPARSE: { magic: VMFS_SPARSE_MAGIC, layoutOf: vmfsSparseLayout },
  SESPARSE: { magic: SE_SPARSE_MAGIC, layoutOf: seSparseLayout },
};

export async function mapOfExtent(line: ExtentLine, open: (name: string) => Promise<Container>): Promise<DiskMap> {
  const { sizeBytes } = line;
  if (line.type === 'ZERO') return { sizeBytes, runAt: (_offset, length) => ({ kind: 'zero', length }) };
  const container = await open(line.name);
  if (line.type === 'FLAT' || line.type === 'VMFS')
    return { sizeBytes, runAt: (offset, length) => container.flatRun(line.skipBytes + offset, length, offset) };
  const { magic, layoutOf } = SPARSE_KINDS[line.type];
  const header = await container.read(0, SECTOR_BYTES, 'header');
  if (!hasTextAt(header, 0, magic)) throw new CorruptionError(container.label, `it is no ${line.type} extent`);
  const layout = await layoutOf(container, header);
  if (layout.sizeBytes === sizeBytes) return new GrainMap(container, layout);
  throw new CorruptionError(
    container.label,
    `it holds ${layout.sizeBytes} bytes, and its descriptor says ${sizeBytes}`,
  );
}

/** Extents, one behind the other. */
export class JoinedMap implements DiskMap {
  readonly sizeBytes: number;
  readonly #ends: number[] = [];

  constructor(private readonly maps: DiskMap[]) {
    for (const { sizeBytes } of maps) this.#ends.push((this.#ends.at(-1) ?? 0) + sizeBytes);
    this.sizeBytes = this.#ends.at(-1) ?? 0;
  }

  runAt(offset: number, maxBytes: number, askedAtMs: number): Run | Promise<void> {
    const index = this.#ends.findIndex((end) => offset < end);
    const [map, end] = [this.maps[index] as DiskMap, this.#ends[index] as number];
    return map.runAt(offset - (end - map.sizeBytes), Math.min(maxBytes, end - offset), askedAtMs);
  }
}
