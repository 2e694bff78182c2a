import type { Account } from '../../gateway/backends/rebuilt/survey.js';
import { formatSize } from '../text/units.js';

/** The line that ends the copy of a rebuilt image. Undefined for other sources. */
export function describeAccount({
  provenBytes,
  guessedBytes = 0,
  lostBytes = 0,
}: Partial<Account>): string | undefined {
  if (provenBytes === undefined) return undefined;
  return `${formatSize(provenBytes)} proven, ${formatSize(guessedBytes)} guessed, ${formatSize(lostBytes)} lost`;
}
