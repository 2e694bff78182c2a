/** For fuzzing parsers. fast-check prints the seed of a failure; FUZZ_SEED chooses another. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { sendLogsTo } from '#dist/gateway/log.js';
import { BlockgateError } from '#dist/native/errors.js';

fc.configureGlobal({ seed: Number(process.env.FUZZ_SEED ?? 1) });

/** A few overwrites, of awkward values as often as of random ones, that start where `position` says. */
export function damageAt(position) {
  const awkward = ['00', '01', '05', '80', 'ee', 'ff', '00000000', 'ffffffff', 'ffffff7f', 'ffffffffffffffff'];
  const bytes = fc.oneof(
    fc.constantFrom(...awkward).map((hex) => Buffer.from(hex, 'hex')),
    fc.uint8Array({ minLength: 1, maxLength: 8 }).map(Buffer.from),
  );
  return fc.array(fc.tuple(position, bytes), { minLength: 1, maxLength: 4 });
}

export function damaged(original, damage) {
  const copy = Buffer.from(original);
  for (const [at, bytes] of damage) bytes.copy(copy, at % Math.max(1, copy.length));
  return copy;
}

/** Resolves to what `parse` gives, or to undefined if it refuses in one line. Any other failure is a bug. */
export async function resultOrRefusal(parse) {
  try {
    return await parse();
  } catch (error) {
    if (!(error instanceof BlockgateError)) throw error;
    assert.doesNotMatch(error.message, /\n/);
    return undefined;
  }
}

/** The messages that are logged from now on. */
export function captureLog() {
  const messages = [];
  sendLogsTo((_level, message) => messages.push(message));
  return messages;
}
