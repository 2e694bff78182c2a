/**
 * Rejects with `timeoutError()` if `work` takes too long. Native calls cannot be cancelled, so whatever
 * `work` still produces afterwards goes to `discard`.
 */
export function withDeadline<Result>(
  work: Promise<Result>,
  timeoutMs: number,
  timeoutError: () => Error,
  discard: (late: Result) => unknown = () => {},
): Promise<Result> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      reject(timeoutError());
      work.then(discard).catch(() => {});
    }, timeoutMs);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
