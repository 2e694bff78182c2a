import { BlockgateError, Errno } from '../../native/errors.js';

const PREFIXES = 'KMGTP';

/** Reads a size such as `4096`, `4k`, `64M` or `1.5GiB`. Every prefix is binary. */
export function parseSize(text: string): number {
  const [, whole, fraction = '', prefix = ''] =
    /^(\d+)(?:\.(\d+))? ?(?:([KMGTP])(?:i?B)?|B)?$/i.exec(text.trim()) ?? [];
  const remedy = 'Write it like 4096, 4k, 64M or 1.5GiB';
  if (whole === undefined) throw new BlockgateError(Errno.EINVAL, `"${text}" is not a size`, remedy);
  const unit = 1024n ** BigInt(prefix === '' ? 0 : PREFIXES.indexOf(prefix.toUpperCase()) + 1);
  const scaled = BigInt(whole + fraction) * unit;
  const divisor = 10n ** BigInt(fraction.length);
  if (scaled % divisor !== 0n)
    throw new BlockgateError(Errno.EINVAL, `"${text}" is not a whole number of bytes`, remedy);
  if (scaled / divisor > 2n ** 53n) throw new BlockgateError(Errno.EINVAL, `"${text}" is too large`, 'The limit is 8P');
  return Number(scaled / divisor);
}

export function formatSize(bytes: number): string {
  let order = 0;
  while (order < PREFIXES.length && bytes >= 1024 ** (order + 1)) order++;
  return order === 0
    ? `${Math.round(bytes)} B`
    : `${Number((bytes / 1024 ** order).toFixed(1))} ${PREFIXES[order - 1]}iB`;
}
