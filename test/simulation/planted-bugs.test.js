/** Checks the simulation itself: each of these bugs, planted in a copy of the compiled code, must make it fail. */
import assert from 'node:assert/strict';
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { attempt, ROOT } from '../../scripts/lib/run.js';
import { scratchFolder } from '../support/scratch.js';

const STALE_READ = /a read returns the latest answered write/;
const LOST_WRITE = /a flushed write survives a power cut/;
const WRONG_DATA = /a read returns|write survives|agrees with/;

const BUGS = {
  'a flush skips the backing': ['cache/volume-cache.js', 'this.#backing.flush(done)', 'done.complete(0)', LOST_WRITE],
  'FUA is ignored': ['gateway/nbd/request.js', '(flags & FUA) !== 0', 'false', LOST_WRITE],
  'a fill that a zeroing overtook is published': [
    'cache/volume-cache.js',
    /(const finish = .*\n.*)PageState.LOADING/,
    '$1PageState.CLEAN',
    STALE_READ,
  ],
  'a buffer is reused while it is being sent': [
    'gateway/nbd/connection.js',
    'this.#queue.releaseWhenSent(request)',
    'request.release()',
    STALE_READ,
  ],
  'a failed write-back counts as saved': [
    'cache/write-batch.js',
    'errno === 0 ? PageState.CLEAN : PageState.DIRTY',
    'PageState.CLEAN',
    WRONG_DATA,
  ],
  'a write drops the unsaved bytes beside it in a page': [
    'cache/store-bytes.js',
    'return !index.store.pool.known.joins',
    'return false && index.store.pool.known.joins',
    WRONG_DATA,
  ],
  'the unknown bytes of a page are written back': [
    'cache/write-batch.js',
    'pool.known.endOf(page) < PAGE_BYTES',
    'false',
    WRONG_DATA,
  ],
  'a large read passes unsaved data by': ['cache/cache-reader.js', 'object.unsavedCount > 0', 'false', STALE_READ],
  'overlapping writes race': [
    'gateway/devices/ordered-writes.js',
    'earlier.unitsStart < change.unitsEnd',
    'false',
    WRONG_DATA,
  ],
  "a dead connection's writes are carried out": [
    'gateway/nbd/connection.js',
    '&& request.changesData',
    '&& false',
    WRONG_DATA,
  ],
  'block status forgets dirty data': ['gateway/devices/cached-device.js', '...unsaved,', '', STALE_READ],
};

const LATE_CHANGE = /no change lands once the lock is gone/;
const LATE_READ = /nothing is served once a successor has the lock/;
const [LEASE, LOCK] = ['gateway/devices/lease.js', 'gateway/backends/rbd/exclusive-lock.js'];

const FAILOVER_BUGS = {
  'timed write-back passes no lease': [
    'gateway/devices/leased-device.js',
    'this.#whenAllowed(done, () => this.inner.writeVector(offset, vector, done))',
    'this.inner.writeVector(offset, vector, done)',
    LATE_CHANGE,
  ],
  'a lease counts from when its answer is heard': [
    LEASE,
    'this.#extend(nowMs, wallMs)',
    'this.#extend(this.#terms.clock.nowMs, this.#terms.clock.wallMs)',
    /no change lands once|nothing is served once/,
  ],
  'a lease goes by the monotonic clock alone': [
    LEASE,
    'Math.abs(clock.wallMs - this.#askedAtWallMs)',
    '0',
    /no change lands once|nothing is served once/,
  ],
  'a slow cluster starves changes': [LEASE, '2 * this.#changeTermMs', 'this.#changeTermMs', /a gateway writes again/],
  'cache hits pass no gate': [
    'gateway/backends/rbd/rbd-gate.js',
    'isPinned ? lease.isValid() : !lease.isLost',
    'true',
    LATE_READ,
  ],
  'a fence lasts an hour': [LOCK, '365 * 86_400', '3600', LATE_CHANGE],
  'a takeover does not wait out the lease': [LOCK, "'anyone' ? LEASE_MS :", "'anyone' ? 0 :", LATE_READ],
  'a takeover waits with the lock free': [
    LOCK,
    /(await lock.sleep\(waitMs\);)([\s\S]*?return false;)/,
    '$2 $1',
    /nothing is served once|is the only one to get the image/,
  ],
  'a standby does not give way to a takeover': [
    LOCK,
    'GIVE_WAY_MS = 2000',
    'GIVE_WAY_MS = 0',
    /is the only one to get the image|nothing is served once/,
  ],
  'a standby leaves no time for a restart': [
    'src/serve/succession.js',
    "'lapsed-only' :",
    "'lapsed' :",
    /gets its image back/,
  ],
};

const [HEIR, MARKED] = ['gateway/backends/rbd/heir.js', 'gateway/backends/rbd/marked-device.js'];
const LATE_REPLAY = /nothing is replayed once another client has held/;
const WRONG_REPLAY = /a replay writes only the latest answered data|answered writes are in place/;
const SILENT_LOSS = /answered writes are in place|a loss changes the epoch/;

const REPLAY_BUGS = {
  'the journal keeps what was saved': ['cache/write-batch.js', 'journal?.release(', 'void (', WRONG_REPLAY],
  'a damaged journal is replayed': ['cache/journal-format.js', '|| !isIntact', '', WRONG_REPLAY],
  'a write does not wait for the mark': [
    MARKED,
    "this.#state = 'marking'",
    "this.#state = 'marked'; for (const resume of this.#waitingWrites.splice(0)) resume(0)",
    SILENT_LOSS,
  ],
  "any broken lock counts as the dead gateway's": [
    HEIR,
    '(await access.readTenure()) !== unsaved.tenure',
    'false',
    LATE_REPLAY,
  ],
  'nobody watches the lock while it is free': [HEIR, 'isCurrent && wasAlone', 'isCurrent', LATE_REPLAY],
  'an heir leaves the old tenure in the mark': [
    HEIR,
    'claim.journal, tenure }',
    'claim.journal, tenure: claim.tenure }',
    /answered writes are in place|the epoch stays/,
  ],
  'the duty to report a loss is not stored': [
    'gateway/backends/rbd/write-mark.js',
    'this.store(mark)',
    'this.store({ ...mark, owesReport: false })',
    /no flush succeeds over a lost write/,
  ],
};

async function runPlanted(t, [file, right, wrong], script, args) {
  const copy = scratchFolder(t);
  const parts = [
    'package.json',
    'dist/native',
    'dist/cache',
    'dist/gateway',
    'dist/src/serve',
    'test/simulation',
    'test/support',
    'scripts/lib',
  ];
  for (const part of parts) cpSync(join(ROOT, part), join(copy, part), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'));
  const code = readFileSync(join(copy, 'dist', file), 'utf8');
  assert.notEqual(code.replace(right, wrong), code, `${file} has changed: plant the bug anew`);
  writeFileSync(join(copy, 'dist', file), code.replace(right, wrong));
  return (await attempt(process.execPath, [join(copy, 'test/simulation', script), ...args])).stderr;
}

for (const [bugs, script, args, replay] of [
  [BUGS, 'run-episodes.js', [0, 60, 1000], /simulate\(\d+, /],
  [FAILOVER_BUGS, 'failover/run-episodes.js', [0, 60], /simulateFailover\(\d+, /],
  [REPLAY_BUGS, 'failover/run-episodes.js', [0, 60, 'kills'], /simulateFailover\(\d+, /],
]) {
  for (const [name, bug] of Object.entries(bugs)) {
    test(`the simulation notices if ${name}`, async (t) => {
      const report = await runPlanted(t, bug, script, args);
      assert.match(report, replay);
      assert.match(report, bug[3]);
    });
  }
}
