import type { KeptPage } from '../../../cache/journal-format.js';
import { withBlock } from '../../../native/arena.js';
import { libc } from '../../../native/libc.js';
import { MIB, PAGE_BYTES } from '../../../native/memory.js';
import type { BlockDevice } from '../../device.js';
import { completed, flushDevice } from '../../io/device-io.js';

const DEPTH = 32;
const MAX_RUN_PAGES = MIB / PAGE_BYTES;

interface Run {
  offset: number;
  pages: KeptPage[];
}

function* runsOf(pages: KeptPage[]): Generator<Run> {
  let run: Run | undefined;
  for (const page of pages) {
    if (run && run.pages.length < MAX_RUN_PAGES && page.offset === run.offset + run.pages.length * PAGE_BYTES) {
      run.pages.push(page);
      continue;
    }
    if (run) yield run;
    run = { offset: page.offset, pages: [page] };
  }
  if (run) yield run;
}

async function writeRun(device: BlockDevice, { offset, pages }: Run): Promise<void> {
  // The volume may end inside the last page, or have been shrunk under the gateway that wrote it.
  const length = Math.min(pages.length * PAGE_BYTES, device.sizeBytes - offset);
  if (length <= 0) return;
  await withBlock(pages.length * PAGE_BYTES, (block) => {
    for (const page of pages) libc.memcpy(block.address + (page.offset - offset), page.address, PAGE_BYTES);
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
