// Preloaded into a gateway. With MEDDLE=die it is killed as its replay begins. With MEDDLE=POOL/IMAGE, a stock client
// writes to that image in the instant for which its lock is free.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { isMainThread } from 'node:worker_threads';

const { MEDDLE } = process.env;
if (!isMainThread && MEDDLE === 'die') {
  const { Heir } = await import('#dist/gateway/backends/rbd/heir.js');
  Heir.prototype.settle = () => new Promise(() => process.kill(process.pid, 'SIGKILL'));
} else if (!isMainThread) {
  const { HeaderLock } = await import('#dist/gateway/backends/rbd/header-lock.js');
  const { acquire } = HeaderLock.prototype;
  HeaderLock.prototype.acquire = async function () {
    await promisify(execFile)('rbd', ['bench', '--io-type=write', '--io-size=4K', '--io-total=4K', MEDDLE]);
    return acquire.call(this);
  };
}
