/** How a shard undoes a write that may not have reached the other shards: the ObjectModDesc in the write's log entry. */
import type { Range } from '../../../device.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { CephDecoder } from '../../rbd/ceph-decoder.js';

const Code = { APPEND: 1, ATTRIBUTES: 2, DELETE: 3, CREATE: 4, SNAPSHOTS: 5, TRY_DELETE: 6, EXTENTS: 7 } as const;

/** A `generation` is the number under which the OSD has set aside what was overwritten or deleted. */
export type UndoStep =
  | { kind: 'remove' }
  | { kind: 'bring back'; generation: number }
  | { kind: 'restore extents'; generation: number; extents: Range[] }
  | { kind: 'restore attributes'; values: Map<string, Buffer | undefined> };

function decodeStep(step: CephDecoder, subject: string): UndoStep[] {
  const code = step.u8();
  switch (code) {
    case Code.CREATE:
      return [{ kind: 'remove' }];
    case Code.DELETE:
    case Code.TRY_DELETE:
      return [{ kind: 'bring back', generation: step.u64() }];
    case Code.EXTENTS:
      return [
        {
          kind: 'restore extents',
          generation: step.u64(),
          extents: step.list(() => ({ offset: step.u64(), length: step.u64() })),
        },
      ];
    case Code.ATTRIBUTES:
      return [
        {
          kind: 'restore attributes',
          values: new Map(step.list(() => [step.text(), step.optional(() => step.take(step.u32()))] as const)),
        },
      ];
    // The old size is among the attributes, and what lies beyond it is never read.
    case Code.APPEND:
    case Code.SNAPSHOTS:
      return [];
    default:
      throw new CorruptionError(subject, `it has a change of the unknown kind ${code}`);
  }
}

/** From the rest of a log entry, behind its version. The steps are in the order in which they are undone. */
export function decodeUndoSteps(entry: CephDecoder, subject: string): UndoStep[] {
  entry.take(12); // the version before
  entry.struct(); // its request
  entry.take(8); // its time
  entry.take(entry.u32() + 8); // snapshots, and the version that clients see
  const { body } = entry.struct();
  if (body.u8() === 0) throw new CorruptionError(subject, 'its write cannot be undone');
  body.take(1);
  const encoded = new CephDecoder(body.take(body.u32()), subject);
  const steps: UndoStep[] = [];
  while (!encoded.isAtEnd) steps.unshift(...decodeStep(encoded.struct().body, subject));
  return steps;
}
