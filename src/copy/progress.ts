import { formatSize } from '../units.js';

/** Runs `work` under a progress bar if standard error is a terminal, and quietly otherwise. */
export async function withProgress<Result>(
  label: string,
  totalBytes: number,
  work: (onProgress: (doneBytes: number) => void) => Promise<Result>,
): Promise<Result> {
  if (!process.stderr.isTTY || totalBytes === 0) return work(() => {});
  const { SingleBar } = (await import('cli-progress')).default;
  const bar = new SingleBar({
    format: '{label} [{bar}] {percentage}%  {value} of {total}  {eta_formatted} left',
    formatValue: (value, _options, kind) => (kind === 'value' || kind === 'total' ? formatSize(value) : String(value)),
    barsize: 24,
    etaBuffer: 200,
    // Otherwise it turns the terminal's wrapping off, which a killed process could not turn on again.
    linewrap: true,
  });
  bar.start(totalBytes, 0, { label });
  try {
    return await work((doneBytes) => bar.update(doneBytes));
  } finally {
    bar.stop();
  }
}
