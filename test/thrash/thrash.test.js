import { test } from 'node:test';
import { needsFuse } from '../support/mount.js';
import { needsCeph } from '../support/needs.js';
import { thrash } from './thrash.js';

test('a minute of thrashing: right bytes or an error', { ...needsCeph(), ...needsFuse() }, (t) =>
  thrash(t, { durationMs: 60_000, restMs: 200 }),
);
