import type { Work } from '../copy/work.js';
import { stopSignal } from '../service/signals.js';
import { withProgress } from './progress.js';

/** Runs work that a signal stops in order. Its progress bar appears at the first report, so after any question. */
export async function runLongWork<Result>(label: string, run: (work: Work) => Promise<Result>): Promise<Result> {
  let bar: Promise<void> | undefined;
  let showProgress = (_doneBytes: number) => {};
  let lastBytes = 0;
  let finish = () => {};
  const finished = new Promise<void>((resolve) => {
    finish = resolve;
  });
  const onProgress = (doneBytes: number, totalBytes: number) => {
    showProgress(doneBytes);
    lastBytes = doneBytes;
    bar ??= withProgress(label, totalBytes, (show) => {
      showProgress = show;
      show(lastBytes);
      return finished;
    });
  };
  try {
    return await run({ signal: stopSignal(), onProgress });
  } finally {
    finish();
    await bar;
  }
}
