/** Copies of one version should agree on what is beside their bytes too: an image's whole header is in an omap. */
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../../../../native/errors.js';
import type { HeldCopy, Remarker } from './held-copy.js';
import { unlessTimedOut } from './object-store.js';

export const UNCHECKED_EXPORT =
  'exports have no checksums, and some of what is read from them has no second copy to compare with';

/** What most of `files` say. `what` completes "the ... of OBJECT". Rejects if none can be read. */
export async function agreedBy<Value>(
  files: readonly HeldCopy[],
  what: string,
  read: (file: HeldCopy) => Promise<Value>,
  remark: Remarker,
): Promise<Value> {
  const failures: unknown[] = [];
  const noteFailure = unlessTimedOut((error) => void failures.push(error));
  const outcomes = await Promise.all(files.map((file) => read(file).then((value) => ({ file, value }), noteFailure)));
  const answers = outcomes.filter((answer) => answer !== undefined);
  const votesFor = (value: Value) => answers.filter((answer) => isDeepStrictEqual(answer.value, value)).length;
  const [best] = answers.toSorted((a, b) => votesFor(b.value) - votesFor(a.value));
  if (best === undefined) throw failures[0];
  const subject = `the ${what} of ${best.file.name.object}`;
  for (const error of failures) remark(`a copy of ${subject} is not used: ${messageOf(error)}`, false);
  const rival = answers.find(({ value }) => !isDeepStrictEqual(value, best.value));
  if (rival !== undefined)
    remark(
      `copies of ${subject} differ: ${best.file.path} is used, not ${rival.file.path}, with ${votesFor(best.value)} of ${answers.length} votes`,
      true,
    );
  if (answers.length === 1 && !best.file.isChecksummed) remark(UNCHECKED_EXPORT, true);
  return best.value;
}
