import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { readIolog } from '#dist/src/bench/iolog.js';
import { LatencyHistogram } from '#dist/src/bench/latency-histogram.js';
import { blockPicker } from '#dist/src/bench/patterns.js';
import { parseNbdUri } from '#dist/src/sources/remote/nbd-uri.js';
import { attemptBlockgate, blockgate, eventually, run } from '../../../scripts/lib/run.js';
import { createAuthority, createKeyFile } from '../../../scripts/lib/tls.js';
import { createImage } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { needsCeph, needsPrograms } from '../../support/needs.js';
import { defer, MIB, scratchFile, scratchFolder } from '../../support/scratch.js';

const BRIEFLY = ['--duration=1', '--warm-up=0'];
const bench = async (...args) => JSON.parse(await blockgate(['bench', ...BRIEFLY, '--json', ...args]));

async function startNbdkit(t, args) {
  const socket = join(scratchFolder(t), 'nbdkit.sock');
  const server = spawn('nbdkit', ['--foreground', '--unix', socket, ...args], { stdio: 'ignore' });
  defer(t, () => server.kill());
  await eventually('nbdkit to listen', () => existsSync(socket));
  return `nbd+unix:///?socket=${socket}`;
}

test('it writes only when told that the data may be destroyed, and only inside the span', async (t) => {
  const path = await scratchFile(t, 4 * MIB);
  const refused = await attemptBlockgate(['bench', path, '--write-percent=1']);
  assert.deepEqual([refused.status, /--destroy-data/.test(refused.stderr)], [1, true]);
  assert.match(
    await blockgate(['bench', path, ...BRIEFLY, '--destroy-data']),
    /IOPS: +[1-9].*bandwidth.*latency p99:.*cache hit rate: +-/s,
  );
  assert.ok(!readFileSync(path).some(Boolean));
  const result = await bench(
    path,
    '--write-percent=50',
    '--destroy-data',
    '--span=1M',
    '--connections=3',
    '--block-size=64k',
  );
  assert.ok(result.reads > 0 && result.writes > 0);
  assert.equal(result.iops, (result.reads + result.writes) / result.elapsedS);
  assert.deepEqual(
    [readFileSync(path).subarray(0, MIB).some(Boolean), readFileSync(path).subarray(MIB).some(Boolean)],
    [true, false],
  );
});

test("it measures another server's latency, and reports its errors", needsPrograms('nbdkit'), async (t) => {
  const result = await bench(await startNbdkit(t, ['--filter=delay', 'memory', '1M', 'rdelay=20ms']), '--depth=2');
  assert.ok(result.latencyMicroseconds.p50 >= 19_500 && result.iops <= 101, JSON.stringify(result));
  assert.equal(result.cacheHitRate, null);
  const failing = await startNbdkit(t, ['--filter=error', 'memory', '1M', 'error-pread-rate=1%']);
  const { status, stderr } = await attemptBlockgate(['bench', failing, '--duration=60']);
  assert.deepEqual([status, /cannot read 4096 bytes at \d+: i\/o error/.test(stderr)], [1, true], stderr);
});

/** nbdkit's own record of the requests that it got, as "Write 0x0 0x1000" or "Flush". */
async function loggingServer(t) {
  const path = join(scratchFolder(t), 'log');
  const uri = await startNbdkit(t, ['--filter=log', 'memory', '1M', `logfile=${path}`]);
  const lines = () => [
    ...readFileSync(path, 'utf8').matchAll(/ (Read|Write|Trim|Flush) id=\d+(?: offset=(\S+) count=(\S+))?/g),
  ];
  return { uri, requests: () => lines().map(([, ...fields]) => fields.join(' ').trim()) };
}

test('it flushes after every so many writes', needsPrograms('nbdkit'), async (t) => {
  const { uri, requests } = await loggingServer(t);
  const result = await bench(uri, '--write-percent=100', '--destroy-data', '--depth=1', '--flush-every=3');
  assert.match(
    requests()
      .map((request) => request[0])
      .join(''),
    /^(WWWF)+W{0,3}F$/,
  );
  assert.ok(Math.abs(result.writes - 3 * result.flushes) <= 3 && result.flushLatencyMicroseconds.p50 > 0);
  await assert.rejects(bench(uri, '--flush-every=3'), /this load has none/);
});

test("it replays fio's iologs", needsPrograms('nbdkit', 'fio'), async (t) => {
  const { uri, requests } = await loggingServer(t);
  const [recorded, typed] = ['recorded', 'typed'].map((name) => join(scratchFolder(t), name));
  const load = ['--rw=randrw', '--bssplit=4k/50:16k/50', '--fsync=4', '--size=512k'];
  await run('fio', ['--name=a', '--ioengine=nbd', `--uri=${uri}`, ...load, `--write_iolog=${recorded}`]);
  const ofFio = requests();
  const replay = async (path, ...args) =>
    JSON.parse(await blockgate(['bench', uri, `--replay=${path}`, '--json', ...args]));
  await assert.rejects(replay(recorded), /--destroy-data/);
  const result = await replay(recorded, '--depth=1', '--destroy-data');
  assert.deepEqual(requests().slice(ofFio.length), [...ofFio, 'Flush']);
  assert.equal(result.reads + result.writes + result.flushes, ofFio.length);

  const before = requests().length;
  writeFileSync(
    typed,
    'fio version 2 iolog\r\nmy disk add\r\nmy disk open\r\nmy disk wait 500 0\r\nmy disk  read 513 7\r\n\r\nmy disk trim 4096 8192\r\n',
  );
  await replay(typed, '--connections=3', '--destroy-data');
  assert.deepEqual(requests().slice(before).sort(), [
    'Flush',
    'Flush',
    'Flush',
    'Read 0x201 0x7',
    'Trim 0x1000 0x2000',
  ]);
  writeFileSync(typed, 'fio version 2 iolog\nd read 1048576 1\n');
  await assert.rejects(replay(typed), /reaches to byte 1048577, but the volume has 1048576/);
});

test('an iolog that cannot be replayed is refused by its line', async (t) => {
  const path = join(scratchFolder(t), 'iolog');
  for (const [text, refusal] of [
    ['read,0,4096', /must begin with "fio version 2 iolog"/],
    ['fio version 2 iolog\nd add', /has no read, write or trim/],
    ['fio version 2 iolog\nd read 0 1\nd constructor 0 1', /line 3 is no request/],
    ['fio version 2 iolog\nd read 0x10 1', /line 2 is no request/],
    ['fio version 2 iolog\nd read', /line 2 lacks a valid offset/],
    ['fio version 2 iolog\nd write 0 0', /line 2 must have a length from 1/],
    ['fio version 2 iolog\nd read 0 1\ne read 0 1', /line 3 is about another file than d/],
    ['fio version 3 iolog\nd read 0 1', /line 2 lacks its timestamp/],
  ]) {
    writeFileSync(path, text);
    await assert.rejects(readIolog(path), refusal);
  }
});

test('it reports the hit rate of its own gateway and of a local one', needsCeph(), async (t) => {
  const image = `rbd:${await createImage(t, '64M')}`;
  assert.equal((await bench(image)).cacheHitRate, null, 'a head that is only read is not cached');
  const gateway = await serve(t, [image]);
  assert.ok((await bench(gateway.uri(), '--span=64k')).cacheHitRate > 0.5);
  await gateway.stop();
  assert.ok((await bench(image, '--write-percent=1', '--destroy-data', '--cache-size=1M')).cacheHitRate < 0.5);
});

test('it speaks TLS, and checks the server', needsPrograms('certtool'), async (t) => {
  const folder = scratchFolder(t);
  const [authority, stranger] = [
    await createAuthority(join(folder, 'ca')),
    await createAuthority(join(folder, 'other')),
  ];
  const keys = createKeyFile(folder, ['alice']);
  const tls = ['--tls-certificates', await authority.server(), '--tls-verify-peer', '--tls-psk', keys];
  const { socket } = await serve(t, [await scratchFile(t, MIB), ...tls]);
  const uri = (query) => `nbds+unix://alice@/?socket=${socket}&${query}`;
  assert.ok((await bench(uri(`tls-psk-file=${keys}`))).reads > 0);
  assert.ok((await bench(uri(`tls-certificates=${await authority.client('alice')}`), '--block-size=1M')).reads > 0);
  await assert.rejects(bench(uri(`tls-certificates=${await stranger.client('alice')}`)), /TLS handshake/);
  await assert.rejects(bench(`nbd+unix:///?socket=${socket}`), /the server refused: .*TLS/);
});

test('URIs', () => {
  assert.deepEqual(parseNbdUri('nbd://h//a%20b/../c'), {
    address: { host: 'h', port: 10809 },
    exportName: '/a b/../c',
    tls: undefined,
  });
  assert.deepEqual(parseNbdUri('nbd://[::1]:5').address, { host: '::1', port: 5 });
  assert.deepEqual(parseNbdUri('nbd+unix:///?socket=/a+b=c').address, { path: '/a+b=c' });
  for (const text of ['nbd:host:1', 'nbd+unix:///x', 'nbd+vsock://1', 'nbd://h/%zz'])
    assert.throws(() => parseNbdUri(text), /not an NBD URI/);
});

test('patterns', () => {
  const draw = (pattern, count) => Array.from({ length: count }, blockPicker(pattern, 1000, 1, 0.998));
  const sharesOf = (blocks) => {
    const shares = Array(1000).fill(0);
    for (const block of blocks) shares[block] += 1 / blocks.length;
    assert.equal(shares.length, 1000);
    return shares.sort((a, b) => b - a);
  };
  assert.deepEqual(draw('sequential', 4), [998, 999, 0, 1]);
  assert.ok(sharesOf(draw('uniform', 200_000))[0] < 0.002);
  const zipf = sharesOf(draw('zipf', 200_000));
  assert.ok(zipf[0] > 0.12 && zipf[0] < 0.16 && zipf[9] > 0.011 && zipf[9] < 0.016, `${zipf.slice(0, 10)}`);
});

test('percentiles are right to a percent', () => {
  const histogram = new LatencyHistogram();
  for (let latencyMs = 1; latencyMs <= 1000; latencyMs++) histogram.record(latencyMs);
  for (const percent of [50, 99, 100]) assert.ok(Math.abs(histogram.percentileMs(percent) / (10 * percent) - 1) < 0.01);
});
