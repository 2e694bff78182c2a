import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { objectExtents, offsetOf, placeOf } from '#dist/gateway/layout/striping.js';

/** Deals bytes out one by one, as the definition of striping goes. */
function dealOut({ objectBytes, stripeUnitBytes, stripeCount }, sets) {
  const places = [];
  for (let first = 0; first < sets * stripeCount; first += stripeCount) {
    for (let unitStart = 0; unitStart < objectBytes; unitStart += stripeUnitBytes) {
      for (let objectNumber = first; objectNumber < first + stripeCount; objectNumber++) {
        for (let byte = 0; byte < stripeUnitBytes; byte++)
          places.push({ objectNumber, objectOffset: unitStart + byte });
      }
    }
  }
  return places;
}

test('striping agrees with dealing bytes out one by one', () => {
  const small = fc.integer({ min: 1, max: 5 });
  fc.assert(
    fc.property(small, small, small, fc.nat(), fc.nat(), (stripeUnitBytes, units, stripeCount, a, b) => {
      const striping = { objectBytes: stripeUnitBytes * units, stripeUnitBytes, stripeCount };
      const places = dealOut(striping, 3);
      const [start, end] = [a % places.length, b % places.length].sort((x, y) => x - y);
      assert.deepEqual(placeOf(striping, start), places[start]);
      assert.equal(offsetOf(striping, places[start]), start);
      const covered = [...objectExtents(striping, { offset: start, length: end - start })].flatMap(
        ({ objectNumber, objectOffset, length }) =>
          Array.from({ length }, (_, byte) => ({ objectNumber, objectOffset: objectOffset + byte })),
      );
      assert.deepEqual(covered, places.slice(start, end));
    }),
  );
});

test('striping is exact up to 2^53', () => {
  const striping = { objectBytes: 2 ** 22, stripeUnitBytes: 2 ** 16, stripeCount: 7 };
  fc.assert(
    fc.property(fc.maxSafeNat(), (offset) => {
      const unit = BigInt(offset) >> 16n;
      const objectNumber = Number((unit / 7n / 64n) * 7n + (unit % 7n));
      const objectOffset = Number((unit / 7n) % 64n) * 2 ** 16 + (offset % 2 ** 16);
      assert.deepEqual(placeOf(striping, offset), { objectNumber, objectOffset });
    }),
  );
});
