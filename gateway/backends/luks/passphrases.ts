import { setTimeout as sleep } from 'node:timers/promises';
import type { SecretPlace } from '../../../native/secret-memory.js';

/** What may unlock a volume, as plain data. Whoever made it keeps the secrets, and wipes them. */
export interface Passphrases {
  /** `origin` completes the sentence "it comes from ...". */
  secrets: (SecretPlace & { origin: string })[];
  /** One word that all threads share: when the one that derives a key last showed that it is alive, or 0. */
  turn: BigInt64Array;
}

const POLL_MS = 25;
const BEAT_MS = 1000;
/** A worker that has crashed gives nothing back. */
const LAPSE_NS = 10_000_000_000n;
/** Longer than any header may ask for. After that the work counts as stalled. */
const MAX_TURN_MS = 600_000;

/** Runs `derive` while no other thread of the process runs one, since each may take a gibibyte of memory. */
export async function inTurn<Result>(
  { turn }: Passphrases,
  noteProgress: () => void,
  derive: () => Promise<Result>,
): Promise<Result> {
  let ownNs = 0n;
  const replace = (seenNs: bigint) => {
    const nowNs = process.hrtime.bigint();
    if (Atomics.compareExchange(turn, 0, seenNs, nowNs) === seenNs) ownNs = nowNs;
    noteProgress();
  };
  for (; ownNs === 0n; await sleep(ownNs === 0n ? POLL_MS : 0)) {
    const seenNs = Atomics.load(turn, 0);
    replace(process.hrtime.bigint() - seenNs > LAPSE_NS ? seenNs : 0n);
  }
  const endsAtMs = performance.now() + MAX_TURN_MS;
  const beat = setInterval(() => performance.now() < endsAtMs && replace(ownNs), BEAT_MS);
  try {
    return await derive();
  } finally {
    clearInterval(beat);
    Atomics.compareExchange(turn, 0, ownNs, 0n);
  }
}
