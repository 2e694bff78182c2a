import assert from 'node:assert/strict';
import { test } from 'node:test';
import { giveBack, takeBuffer } from '#dist/gateway/backends/rebuilt/spare-buffers.js';
import { MIB } from '../../../support/scratch.js';

test('a buffer is handed out again only once, and only if it was given back whole', () => {
  const [returned, kept, foreign] = [takeBuffer(MIB), takeBuffer(MIB), Buffer.alloc(MIB)];
  giveBack([returned, returned, kept.subarray(0), foreign]);
  assert.equal(takeBuffer(MIB), returned);
  assert.ok(![returned.buffer, kept.buffer, foreign.buffer].includes(takeBuffer(MIB).buffer));
});
