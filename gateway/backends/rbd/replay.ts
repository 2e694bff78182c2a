import type { KeptPage } from '../../../cache/journal-format.js';
import { withBlock } from '../../../native/arena.js';
import { libc } from '../../../native/libc.js';
import { MIB } from '../../../native/memory.js';
import type { BlockDevice } from '../../device.js';
import { completed, flushDevice } from '../../io/device-io.js';

const DEPTH = 32;
const MAX_RUN_BYTES = MIB;

interface Run {
  offset: number;
  length: number;
  pages: KeptPage[];
}

function* runsOf(pages: KeptPage[]): Generator<Run> {
  let run: Run | undefined;
  for (const page of pages) {
    if (run && run.length + page.length <= MAX_RUN_BYTES && page.offset === run.offset + run.length) {
      run.pages.push(page);
      run.length += page.length;
      continue;
    }
    if (run) yield run;
    run = { offset: page.offset, length: page.length, pages: [page] };
  }
  if (run) yield run;
}

async function writeRun(device: BlockDevice, run: Run): Promise<void> {
  const { offset, pages } = run;
  // The volume may end inside the last page, or have been shrunk under the gateway that wrote it.
  const length = Math.min(run.length, device.sizeBytes - offset);
  if (length <= 0) return;
  await withBlock(run.length, (block) => {
    for (const page of pages) libc.memcpy(block.address + (page.offset - offset), page.address, page.length);
    return completed(`replay the write at ${offset}`, (done) => device.write(offset, length, block.address, done));
  });
}

/** Writes sorted pages and flushes them. Even if it fails, nothing is in flight afterwards. */
export async function replay(pages: KeptPage[], device: BlockDevice): Promise<void> {
  const runs = runsOf(pages);
  const lane = async () => {
    for (const run of runs) await writeRun(device, run);
  };
  for (const outcome of await Promise.allSettled(Array.from({ length: DEPTH }, lane))) {
    if (outcome.status === 'rejected') throw outcome.reason;
  }
  await flushDevice(device);
}
