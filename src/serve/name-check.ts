import { BlockingCalls } from '../../native/blocking-calls.js';
import { Errno, errnoOf } from '../../native/errors.js';
import { openPool } from '../pools/drivers/open-pool.js';
import type { VolumeSource } from '../pools/names.js';
import { formatSource } from '../sources/source.js';

/**
 * Makes the function that finds out what a name means now. All who ask meanwhile share a question. `prepare` is called
 * just before each, and returns who gets the answer. The function rejects if the storage does not tell.
 */
export function nameCheck(source: VolumeSource, prepare: () => (identity: string | undefined) => void) {
  const questions = new BlockingCalls(`the name ${formatSource(source)}`);
  const ask = async () => {
    const receive = prepare();
    const identity = await openPool(source.pool)
      .identify(source)
      // The pool itself is gone.
      .catch((error) => (errnoOf(error) === Errno.ENOENT ? undefined : Promise.reject(error)));
    receive(identity);
  };
  return () => questions.share('identity', ask);
}
