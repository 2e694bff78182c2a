import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { Errno } from '#dist/native/errors.js';
import { parseReport } from '#dist/src/pools/drivers/lvm/lvm-report.js';
import { parseThinRanges } from '#dist/src/pools/drivers/lvm/thin-metadata.js';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { HostLocks } from '#dist/src/pools/host-locks.js';
import { runTool, Tools, toolLines } from '#dist/src/pools/tool.js';
import { defer, scratchFolder } from '../../support/scratch.js';

async function linesOf(...pipeline) {
  const lines = [];
  for await (const line of toolLines(...pipeline)) lines.push(line);
  return lines;
}

test('arguments stay text, and a failure is one line of its own kind', async () => {
  assert.equal(await runTool('printf', '%s|', '$(id)', '; *'), '$(id)|; *|');
  await assert.rejects(runTool('no-such-tool'), {
    errno: Errno.ENOSYS,
    message: /the program no-such-tool is missing/,
  });
  await assert.rejects(runTool('sh', '-c', 'printf "dataset is busy\\n  try later.\\n" >&2; exit 1'), {
    errno: Errno.EBUSY,
    message: '`sh` failed: dataset is busy try later',
  });
});

test('a pipeline loses nothing, fails if any part does, and ends when its reader leaves', async () => {
  assert.equal((await linesOf(['seq', '100000'], ['cat'])).length, 100000);
  await assert.rejects(linesOf(['sh', '-c', 'echo half; exit 3'], ['cat']), /ended with 3/);
  await assert.rejects(linesOf(['yes'], ['no-such-tool']), { errno: Errno.ENOSYS });
  await assert.rejects(linesOf(['no-such-tool'], ['cat']), { errno: Errno.ENOSYS });
  for await (const line of toolLines(['yes'], ['cat'])) {
    assert.equal(line, 'y');
    break;
  }
});

test("names are checked by each backend's rules before any tool runs", async () => {
  const cases = [
    [
      { backend: 'lvm', group: 'vg' },
      ['-a', 'a b', 'a/b', '..', 'snapshot1', 'a_tmeta', 'é', 'a'.repeat(128), 'a@b c', 'a@'],
    ],
    [{ backend: 'lvm', group: '--all' }, ['a']],
    [{ backend: 'zfs', dataset: 'tank' }, ['a@1%2', 'a@1,2', '../a', 'a//b', 'a#b', 'a+b', 'a@b/c', 'a'.repeat(251)]],
    [{ backend: 'zfs', dataset: '-r' }, ['a']],
    [{ backend: 'rbd', pool: 'rbd', namespace: '', ceph: {} }, ['a/b', 'a\nb', 'a@']],
  ];
  for (const [ref, names] of cases) {
    for (const [volume, snapshot] of names.map((name) => name.split('@'))) {
      await assert.rejects(
        openPool(ref).remove({ volume, snapshot }),
        /cannot be the name of/,
        `${ref.backend} ${volume}@${snapshot}`,
      );
    }
  }
  openPool({ backend: 'lvm', group: 'vg' }).checkNames({ volume: 'a.b+c_d-e', snapshot: 'snapshot1' });
  openPool({ backend: 'zfs', dataset: 'tank' }).checkNames({ volume: 'vms/my disk', snapshot: '2026-01-01_12:00' });
});

test("advice inside LVM's report is passed over", () => {
  const output = '{\n "report": [\n  {"lv_name":"a"},\n  Consider pruning the archive\n  {"lv_name":"b"}\n ]\n}';
  assert.deepEqual(parseReport(output, 'lv_name'), [{ lv_name: 'a' }, { lv_name: 'b' }]);
});

test('thin metadata that is cut short or unknown is never taken for holes', async () => {
  const delta = [
    '<diff left="1" right="2">',
    '<same begin="0" length="2"/>',
    '<left_only begin="2" length="1"/>',
    '<different begin="3" length="2"/>',
  ];
  assert.deepEqual(await parseThinRanges([...delta, '</diff>'], 10), [{ offset: 20, length: 30 }]);
  await assert.rejects(parseThinRanges(delta, 10), /does not list/);
  await assert.rejects(parseThinRanges(['<different begin="3" len="2"/>', '</diff>'], 10), /cannot understand/);
  await assert.rejects(
    parseThinRanges(['<device dev_id="1">', '<ref name="7"/>', '</device>'], 10),
    /cannot understand/,
  );
});

describe('patience', { concurrency: true }, () => {
  const patienceMs = 3000;

  test('tools that hang and ignore signals are given up on, and do not pile up', async (t) => {
    const started = join(scratchFolder(t), 'started');
    const pids = () => readFileSync(started, 'utf8').trim().split('\n').map(Number);
    defer(t, () => pids().map((pid) => process.kill(pid, 'SIGKILL')));
    const tools = new Tools('the stuck pool', { patienceMs });
    const hang = () => tools.run('sh', '-c', 'trap "" TERM; echo $$ >>"$0"; exec sleep 600', started);
    const stall = { errno: Errno.ETIMEDOUT, message: /cannot finish `sh`: the stuck pool does not answer/ };
    await Promise.all(Array.from({ length: 40 }, () => assert.rejects(hang(), stall)));
    assert.ok(pids().length <= 8);
    assert.equal(await new Tools('another pool').run('echo', 'well'), 'well\n');
  });

  test('a pipeline that falls silent fails, and does not pass for complete', async () => {
    const lines = new Tools('the silent pool', { patienceMs }).lines(['sh', '-c', 'echo a; exec sleep 600'], ['cat']);
    assert.equal((await lines.next()).value, 'a');
    await assert.rejects(lines.next(), { errno: Errno.ETIMEDOUT });
  });

  test('a tool whose child works in silence takes as long as it needs', async () => {
    const work = 'for step in $(seq 14); do echo $step >/dev/null; sleep 0.5; done';
    const tools = new Tools('the slow pool', { patienceMs });
    assert.equal(await tools.run('sh', '-c', 'sh -c "$0"; echo done', work), 'done\n');
  });

  test('a lock that is never given back is named', async (t) => {
    const locks = new HostLocks(join(scratchFolder(t), 'locks'), 200);
    defer(t, await locks.take('key', 'exclusive'));
    await assert.rejects(locks.take('key', 'shared', 'vg/a'), /still busy with vg\/a/);
  });
});
