import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { NO_SLOT, SlotTable } from '#dist/cache/slot-table.js';

/** Pages that share a bucket: each step of 2^17 pages moves on by 40,503 buckets, which the low bits take back. */
const rivals = [0, 1, 2, 3, 2 ** 15, 2 ** 23].map((step) => step * 2 ** 17 + ((-step * 40_503) & (2 ** 17 - 1)));
const pages = fc.oneof(fc.constantFrom(...rivals), fc.nat(3));

test('it agrees with a Map, also for pages that share a bucket', () => {
  const agrees = (steps) => {
    const [table, model] = [new SlotTable(steps.length), new Map()];
    for (const [slot, [page, isKept]] of steps.entries()) {
      assert.equal(table.remove(page), model.get(page) ?? NO_SLOT);
      model.delete(page);
      if (isKept) {
        table.add(page, slot);
        model.set(page, slot);
      }
      assert.equal(table.size, model.size);
    }
  };
  fc.assert(fc.property(fc.array(fc.tuple(pages, fc.boolean()), { minLength: 60, maxLength: 100 }), agrees));
});
