import assert from 'node:assert/strict';
import { Cmd, Flag, Wire } from './nbd-wire.js';
import { Random } from './random.js';
import { seededBytes } from './scratch.js';

const overlaps = (a, b) => a.offset < b.offset + b.length && b.offset < a.offset + a.length;

function pickRange(random, sizeBytes) {
  const unit = random.pick([1, 512, 4096, 65536]);
  const offset = random.below(sizeBytes / unit) * unit;
  const length = (1 + random.below(random.pick([1, 8, 2 ** 16 / unit, 2 ** 21 / unit]))) * unit;
  return { offset, length: Math.min(length, sizeBytes - offset) };
}

async function perform(random, client, kind, { offset, length }, model) {
  const expected = model.subarray(offset, offset + length);
  if (kind === 'read') {
    assert.ok((await client.read(offset, length)).equals(expected), `${length} bytes read at ${offset} are right`);
  } else if (kind === 'write') {
    seededBytes(random.fraction(), length).copy(expected);
    await client.write(offset, expected, random.chance(0.05) ? Flag.FUA : 0);
  } else if (kind === 'zero') {
    const flags = random.pick([0, Flag.NO_HOLE, Flag.FAST_ZERO, Flag.FAST_ZERO | Flag.NO_HOLE]);
    const { error } = await client.request({ command: Cmd.ZERO, offset, length, flags });
    if (error === 0) expected.fill(0);
    else assert.ok(error === Wire.ENOTSUP && flags & Flag.FAST_ZERO, `zeroing failed with ${error}`);
  } else if (kind === 'trim') {
    // What a trim leaves is undefined inside its range, and unchanged outside.
    await client.trim(offset, length);
    (await client.read(offset, length)).copy(expected);
  } else if (kind === 'status' && client.format !== 'simple') {
    let at = 0;
    for (const [extentBytes, status] of await client.status(offset, length)) {
      if (status & 2)
        assert.ok(
          expected.subarray(at, at + extentBytes).equals(Buffer.alloc(extentBytes)),
          `the hole at ${offset + at} is zero`,
        );
      at += extentBytes;
    }
  } else {
    await client.flush();
  }
}

/**
 * Sends seeded requests of every kind and alignment, many at once and on all `clients`, and checks each
 * answer against `model`, which starts as the export's contents and ends as what they must be.
 */
export async function exercise(clients, model, { seed = 1, rounds = 40, depth = 12 } = {}) {
  const random = new Random(seed);
  for (let round = 0; round < rounds; round++) {
    const ranges = [];
    for (let count = 0; count < depth; count++) {
      const range = pickRange(random, model.length);
      // Neighbours share pages and sectors, which is where read-modify-write goes wrong.
      if (ranges.length > 0 && random.chance(0.3)) range.offset = ranges.at(-1).offset + ranges.at(-1).length;
      if (range.offset + range.length <= model.length && !ranges.some((other) => overlaps(range, other)))
        ranges.push(range);
    }
    const mix = { read: 10, write: 10, zero: 3, trim: 1, status: 2, flush: 0.3 };
    await Promise.all(ranges.map((range) => perform(random, random.pick(clients), random.weighted(mix), range, model)));
  }
  await clients[0].flush();
}
