import { formatSize } from '../text/units.js';

/** Runs `work` under a progress bar if standard error is a terminal, and quietly otherwise. Amounts are bytes by default. */
export async function withProgress<Result>(
  label: string,
  total: number,
  work: (onProgress: (done: number) => void) => Promise<Result>,
  formatAmount = formatSize,
): Promise<Result> {
  if (!process.stderr.isTTY || total === 0) return work(() => {});
  const { SingleBar } = (await import('cli-progress')).default;
  const bar = new SingleBar({
    format: '{label} [{bar}] {percentage}%  {value} of {total}  {eta_formatted} left',
    formatValue: (value, _options, kind) =>
      kind === 'value' || kind === 'total' ? formatAmount(value) : String(value),
    barsize: 24,
    etaBuffer: 200,
    // Otherwise it turns the terminal's wrapping off, which a killed process could not turn on again.
    linewrap: true,
  });
  bar.start(total, 0, { label });
  try {
    return await work((done) => bar.update(done));
  } finally {
    bar.stop();
  }
}
