import { readFile } from 'node:fs/promises';
import { KIB, MIB } from '../../native/memory.js';
import { Watchdog } from '../copy/watchdog.js';
import type { BenchTarget } from './target.js';

async function hostBacklogBytes(): Promise<number> {
  const figures = (await readFile('/proc/meminfo', 'utf8')).matchAll(/^(?:Dirty|Writeback): +(\d+)/gm);
  return [...figures].reduce((sum, [, kib]) => sum + Number(kib) * KIB, 0);
}

/**
 * A load is alive while requests are answered. Its last flush may take minutes, and is alive while what waits to be
 * written on this host keeps reaching new lows, which cannot go on for ever.
 */
export function loadWatchdog(target: BenchTarget, answers: Float64Array[], isFlushing: () => boolean): Watchdog {
  let lowestMib = Infinity;
  const evidence = async () => {
    if (isFlushing()) lowestMib = Math.min(lowestMib, Math.ceil((await hostBacklogBytes()) / MIB));
    return [...answers, lowestMib, target.unwrittenBytes?.()].join();
  };
  return new Watchdog(target.label, { evidence, remedy: 'Check the server and the storage behind it' });
}
