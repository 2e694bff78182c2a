/** Turns a copy of one snapshot into a copy of a later one, in place. Run again, it finishes what was interrupted. */
import type { BlockDevice, Range } from '../../../gateway/device.js';
import { readBytes } from '../../../gateway/io/device-io.js';
import { splitRange } from '../../../gateway/layout/split-range.js';
import { clipRanges } from '../../../gateway/ranges.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { MIB } from '../../../native/memory.js';
import { copyDevice } from '../../copy/copy-device.js';
import { withHoles } from '../../copy/extents.js';
import type { TransferTotals } from '../../copy/transfer.js';
import { openPool } from '../../pools/drivers/open-pool.js';
import { listSnapshots } from '../../pools/history.js';
import type { VolumeSource } from '../../pools/names.js';
import { changeHistory } from '../../sources/change-history.js';
import { formatSource } from '../../sources/source.js';
import { SYNC_PATIENCE } from './files.js';
import { FILE_GRAIN_BYTES, type Job, withTarget } from './job.js';
import { ResumeFile } from './resume-file.js';

const SAMPLE_BYTES = 4 * MIB;
const SAMPLES = 8;

/** The parts of `ranges` outside `excluded`. Both are sorted and apart. */
function without(ranges: readonly Range[], excluded: readonly Range[]): Range[] {
  return ranges.flatMap((range) => [...withHoles(range, excluded)].filter(({ isHole }) => isHole));
}

function spreadSamples(ranges: readonly Range[]): Range[] {
  const pieces = ranges.flatMap((range) => [...splitRange(range, SAMPLE_BYTES)]);
  const stride = Math.ceil(pieces.length / SAMPLES);
  return pieces.filter((_, index) => index % stride === 0);
}

/**
 * Where the increment changes nothing, the file must match the source already. Samples of its data catch a copy
 * of another volume. Samples of what `older` itself changed catch the likelier slip: a skipped increment.
 */
async function firstMismatch(device: BlockDevice, target: BlockDevice, suspects: Range[][], changes: Range[]) {
  const commonBytes = Math.min(device.sizeBytes, target.sizeBytes);
  for (const ranges of suspects) {
    for (const { offset, length } of spreadSamples(without(clipRanges(ranges, 0, commonBytes), changes))) {
      const [ours, theirs] = [await readBytes(target, offset, length), await readBytes(device, offset, length)];
      if (!ours.equals(theirs)) return offset + ours.findIndex((byte, index) => byte !== theirs[index]);
    }
  }
  return undefined;
}

/** What is known of the snapshot that the file should be a copy of. */
async function describeOlder(source: VolumeSource, name: string) {
  const snapshots = await listSnapshots(openPool(source.pool), source.volume);
  const index = snapshots.findIndex((snapshot) => snapshot.name === name);
  const older = { ...source, snapshot: name };
  const before = snapshots[index - 1];
  // The check does without these if the snapshot before cannot be compared.
  const ownChanges =
    before &&
    (await changeHistory(older)
      .changedSince(before.name)
      .catch(() => []));
  return { label: formatSource(older), sizeBytes: snapshots[index]?.sizeBytes, ownChanges: ownChanges ?? [] };
}

export async function downloadIncrement(
  { source, identity, device, watch }: Job,
  path: string,
  from: string,
): Promise<TransferTotals> {
  const changes = await changeHistory(source, identity).changedSince(from);
  // Only a volume's snapshot has a history.
  const older = await describeOlder(source as VolumeSource, from);
  const record = { source: formatSource(source), sizeBytes: device.sizeBytes, syncedBytes: 0, from };
  const resumeFile = new ResumeFile(path);
  const notACopy = (why: string) =>
    new BlockgateError(
      Errno.EINVAL,
      `${path} is not a copy of ${older.label}: ${why}`,
      'Check --from, or download anew with --force',
    );

  return withTarget(path, async (target, file) => {
    const unfinished = await resumeFile.read();
    if (unfinished !== undefined && (unfinished.source !== record.source || unfinished.from !== from)) {
      const how = unfinished.from === undefined ? '--resume --force' : `--from ${unfinished.from}`;
      throw new BlockgateError(
        Errno.EBUSY,
        `a download of ${unfinished.source} to ${path} is unfinished`,
        `Finish it with ${how}`,
      );
    }
    if (target.sizeBytes !== older.sizeBytes && !(unfinished && target.sizeBytes === device.sizeBytes)) {
      throw notACopy(`it has ${target.sizeBytes} bytes, not ${older.sizeBytes}`);
    }
    const ownData = target.sizeBytes === 0 ? [] : await target.dataRanges(0, target.sizeBytes);
    const mismatch = await firstMismatch(device, target, [older.ownChanges, ownData], changes);
    if (mismatch !== undefined) throw notACopy(`it differs at byte ${mismatch}`);

    await file.confirmName();
    await resumeFile.write(record);
    await file.resize(device.sizeBytes, SYNC_PATIENCE);
    await target.refresh();
    const changedBytes = changes.reduce((sum, { length }) => sum + length, 0);
    const totals = await watch(changedBytes, (options) =>
      copyDevice(device, target, { ...options, ranges: changes, targetIsZero: false, grainBytes: FILE_GRAIN_BYTES }),
    ).catch((error) => {
      const remedy = `${path} is a copy of neither snapshot until the same command has run to its end`;
      throw error instanceof BlockgateError ? new BlockgateError(error.errno, error.message, remedy) : error;
    });
    await file.confirmName();
    await resumeFile.remove();
    return totals;
  });
}
