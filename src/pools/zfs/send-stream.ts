/** ZFS tells what changed in a zvol only by sending it. `zstream dump` lists the records of that stream. */
import type { Range } from '../../../gateway/device.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { ZfsHost } from './zfs-host.js';

/** Object 1 holds a zvol's data. A length of -1 means up to the end. */
const DATA_RECORD = /^[A-Z_]+ object = 1 .*?\boffset = (\d+) (?:logical_size|length) = (\d+|-1)\b/;

/** The ranges that a stream writes or frees. Anything unforeseen throws rather than go unreported. */
async function* rangesSent(host: ZfsHost, ...selection: string[]): AsyncGenerator<Range> {
  let isComplete = false;
  for await (const line of host.lines(['zfs', 'send', ...selection], ['zstream', 'dump', '-v'])) {
    isComplete ||= line.startsWith('END checksum');
    if (!/^(?!OBJECT )[A-Z_]+ object = 1 /.test(line)) continue;
    const [, offset, length] = DATA_RECORD.exec(line) ?? [];
    if (offset === undefined)
      throw new BlockgateError(Errno.EIO, `cannot understand \`zstream dump\`: ${line.slice(0, 80)}`);
    yield { offset: Number(offset), length: length === '-1' ? Infinity : Number(length) };
  }
  if (!isComplete) throw new BlockgateError(Errno.EIO, `the stream of ${selection.at(-1)} ends early`);
}

/** Where a snapshot's last block ends. Its stream starts by freeing all beyond, so no more of it is read. */
async function endOfData(host: ZfsHost, snapshot: string): Promise<number> {
  for await (const { offset, length } of rangesSent(host, snapshot)) return length === Infinity ? offset : Infinity;
  return Infinity;
}

export async function rangesChanged(
  host: ZfsHost,
  older: string,
  newer: string,
  sizeBytes: number,
  onStep: (offset: number) => void,
): Promise<Range[]> {
  // Every stream frees all beyond its last block, which is a change only where the older snapshot had blocks.
  const olderEnd = Math.min(await endOfData(host, older), sizeBytes);
  const ranges: { offset: number; length: number }[] = [];
  for await (const { offset, length } of rangesSent(host, '-i', older, newer)) {
    if (length !== Infinity) onStep(Math.min(offset, sizeBytes));
    const last = ranges.at(-1);
    if (length === Infinity) ranges.push({ offset, length: Math.max(0, olderEnd - offset) });
    else if (last !== undefined && last.offset + last.length === offset) last.length += length;
    else ranges.push({ offset, length });
  }
  onStep(sizeBytes);
  return ranges;
}
