import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { OrderedWrites } from '#dist/gateway/devices/ordered-writes.js';

test('a change starts exactly when every earlier one that it overlaps has ended', () => {
  const steps = fc.array(fc.oneof(fc.record({ offset: fc.nat(6), length: fc.integer({ min: 1, max: 6 }) }), fc.nat()), {
    size: 'medium',
  });
  const overlap = (a, b) => a.offset < b.offset + b.length && b.offset < a.offset + a.length;
  fc.assert(
    fc.property(steps, (list) => {
      const running = new Map();
      const unfinished = new Map();
      const device = new OrderedWrites({ write: (_offset, _length, id, done) => running.set(id, done) }, 1);
      for (const [id, step] of list.entries()) {
        if (typeof step === 'object') {
          unfinished.set(id, step);
          device.write(step.offset, step.length, id, { complete: () => unfinished.delete(id) });
        } else if (running.size > 0) {
          const [endingId, done] = [...running][step % running.size];
          running.delete(endingId);
          done.complete(0);
        }
        for (const [each, range] of unfinished) {
          const isBlocked = [...unfinished].some(([other, earlier]) => other < each && overlap(earlier, range));
          assert.equal(running.has(each), !isBlocked);
        }
      }
    }),
  );
});
