import { write } from 'node:fs';
import { Socket } from 'node:net';
import { promisify } from 'node:util';
import { splitRange } from '../../../gateway/layout/split-range.js';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { type Address, viewOf } from '../../../native/ffi.js';
import { ZEROES_BYTES, zeroes } from '../../../native/memory.js';
import { type Sink, type TransferTotals, throwIfInterrupted, transfer } from '../../copy/transfer.js';
import { Watchdog } from '../../copy/watchdog.js';
import { unlessStalled } from '../../copy/watched-device.js';
import { failTo } from './files.js';
import type { Job } from './job.js';

const STDOUT = 1;
const SUBJECT = 'the disk behind standard output';

async function writeOut(bytes: Buffer, watchdog: Watchdog): Promise<void> {
  const stream: NodeJS.WritableStream = process.stdout;
  // The reader of a pipe may take as long as it likes.
  if (stream instanceof Socket) {
    return new Promise((resolve, reject) => stream.write(bytes, (error) => (error ? reject(error) : resolve())));
  }
  // Node's stream for a file takes a short write, as on a full disk, for a whole one.
  for (let at = 0; at < bytes.length; ) {
    const writing = BlockingCalls.of(SUBJECT).run(() => promisify(write)(STDOUT, bytes, at));
    at += (await watchdog.watch('write to standard output', writing)).bytesWritten;
  }
}

/** Writes every byte, holes too, to standard output. */
export function downloadToStandardOutput({ device, watch }: Job): Promise<TransferTotals> {
  const watchdog = new Watchdog(SUBJECT);
  const send = (address: Address, length: number) =>
    writeOut(viewOf(address, length), watchdog).catch(failTo('write to standard output'));
  return watch(device.sizeBytes, (options) => {
    const sink: Sink = {
      isSequential: true,
      data: ({ length }, address) => send(address, length),
      async zeroes(range) {
        for (const { length } of splitRange(range, ZEROES_BYTES)) {
          throwIfInterrupted(options.signal);
          await send(zeroes(), length);
        }
      },
    };
    return watchdog.unlessStalled(unlessStalled([device], transfer(device, sink, options)));
  });
}
