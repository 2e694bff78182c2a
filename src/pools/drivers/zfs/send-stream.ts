/** ZFS tells what changed in a zvol only by sending it. `zstream dump` lists the records of that stream. */
import type { Range } from '../../../../gateway/device.js';
import { BlockgateError, Errno } from '../../../../native/errors.js';
import type { Dataset } from './datasets.js';
import type { ZfsHost } from './zfs-host.js';

/** Object 1 holds a zvol's data. A length of -1 means up to the end. */
const DATA_RECORD = /^[A-Z_]+ object = 1 .*?\boffset = (\d+) (?:logical_size|length) = (\d+|-1)\b/;
const RECORD = /^([A-Z_]+) object = (\d+) /;
const GUID = /^\s*(toguid|fromguid) = ([0-9a-f]+)$/;
const TOTAL = /^\s*Total DRR_((?:WRITE|FREE\b)\w*) records = (\d+)/;

type Snapshot = Pick<Dataset, 'name' | 'guid'>;

/** The stream cannot be trusted to list every change. */
export class UnreadableStream extends BlockgateError {
  constructor(reason: string) {
    super(Errno.EBADMSG, `cannot understand \`zstream dump\`: ${reason}`);
  }
}

function checkGuid(snapshot: Snapshot | undefined, sentGuid: string): void {
  if (snapshot === undefined || String(BigInt(`0x${sentGuid}`)) === snapshot.guid) return;
  throw new BlockgateError(Errno.ESTALE, `the snapshot ${snapshot.name} has just been replaced`, 'Try again');
}

/** The ranges that a stream writes or frees. Anything unforeseen throws rather than go unreported. */
async function* rangesSent(host: ZfsHost, snapshot: Snapshot, base?: Snapshot): AsyncGenerator<Range> {
  const selection = base === undefined ? [snapshot.name] : ['-i', base.name, snapshot.name];
  const unmatchedCounts = new Map<string, number>();
  const count = (type: string, records: number) =>
    unmatchedCounts.set(type, (unmatchedCounts.get(type) ?? 0) + records);
  const unseen = new Set(['toguid', 'fromguid', 'END', 'WRITE', 'FREE']);
  for await (const line of host.lines(['zfs', 'send', ...selection], ['zstream', 'dump', '-v'])) {
    const [, type, object] = RECORD.exec(line) ?? [];
    if (type === undefined) {
      const [, end, guid = ''] = GUID.exec(line) ?? [];
      const [, totalled, total] = TOTAL.exec(line) ?? [];
      if (end !== undefined) checkGuid(end === 'toguid' ? snapshot : base, guid);
      if (totalled !== undefined) count(totalled, -Number(total));
      unseen.delete(line.startsWith('END checksum') ? 'END' : (end ?? totalled ?? ''));
      continue;
    }
    if (/^(WRITE|FREE$)/.test(type)) count(type, 1);
    if (type === 'OBJECT' || object !== '1') continue;
    const [, offset, length] = DATA_RECORD.exec(line) ?? [];
    if (offset === undefined) throw new UnreadableStream(line.slice(0, 80));
    yield { offset: Number(offset), length: length === '-1' ? Infinity : Number(length) };
  }
  if (unseen.size > 0) throw new UnreadableStream(`the stream of ${snapshot.name} ends early`);
  // A record in an unknown form would otherwise pass for no change.
  for (const [type, unmatched] of unmatchedCounts)
    if (unmatched !== 0) throw new UnreadableStream(`its ${type} records do not add up to its summary`);
}

/** Where a snapshot's last block ends. Its stream starts by freeing all beyond, so no more of it is read. */
async function endOfData(host: ZfsHost, snapshot: Snapshot): Promise<number> {
  for await (const { offset, length } of rangesSent(host, snapshot)) return length === Infinity ? offset : Infinity;
  return Infinity;
}

export async function rangesChanged(
  host: ZfsHost,
  older: Snapshot,
  newer: Snapshot,
  sizeBytes: number,
  onStep: (offset: number) => void,
): Promise<Range[]> {
  // Every stream frees all beyond its last block, which is a change only where the older snapshot had blocks.
  const olderEnd = Math.min(await endOfData(host, older), sizeBytes);
  const ranges: { offset: number; length: number }[] = [];
  for await (const { offset, length } of rangesSent(host, newer, older)) {
    if (length !== Infinity) onStep(Math.min(offset, sizeBytes));
    const last = ranges.at(-1);
    if (length === Infinity) ranges.push({ offset, length: Math.max(0, olderEnd - offset) });
    else if (last !== undefined && last.offset + last.length === offset) last.length += length;
    else ranges.push({ offset, length });
  }
  onStep(sizeBytes);
  return ranges;
}
