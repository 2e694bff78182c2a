import { test } from 'node:test';
import { needsFuse } from '../support/mount.js';
import { needsCeph } from '../support/needs.js';
import { thrash } from '../thrash/thrash.js';

const MINUTES = Number(process.env.SOAK_THRASH_MINUTES ?? 30);

// The rests leave room for the other long runs, which share the machine.
test(`${MINUTES} minutes of thrashing: right bytes or an error`, { ...needsCeph(), ...needsFuse() }, (t) =>
  thrash(t, { durationMs: MINUTES * 60_000, restMs: 6000 }),
);
