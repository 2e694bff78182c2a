/** How time and memory grow with the job. */
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { residentBytes } from '../lib/process-usage.js';
import { blockgate, run } from '../lib/run.js';
import { GIB, MIB } from '../lib/sizes.js';
import { fio, LOADS, nbdTarget } from './fio.js';
import { LARGE_IMAGES } from './large-images.js';
import { blockgateCommand, cpuMicroseconds, startServer } from './processes.js';
import { formatNumber, markdownTable } from './report.js';
import { median } from './rounds.js';

const SMALL_READS = LOADS['4k read, depth 32'];
const range = (count) => Array.from({ length: count }, (_, index) => index);
const mebibytes = (bytes) => Math.round(bytes / MIB);

async function withGateway({ socket }, args, use) {
  rmSync(socket, { force: true });
  const startMs = performance.now();
  const server = await startServer(blockgateCommand('serve', ...args, `--socket=${socket}`), () => existsSync(socket));
  const uri = (name = '') => `nbd+unix:///${name}?socket=${socket}`;
  return use({ ...server, uri, startS: (performance.now() - startMs) / 1000 }).finally(() => server.stop());
}

/** Resolves to the cells for requests a second, CPU for each, and peak memory. */
async function underLoad({ pid }, args, seconds) {
  await fio(args, 1);
  const cpuBefore = cpuMicroseconds(pid);
  const { iops, requests } = await fio(args, seconds);
  return [
    formatNumber(iops),
    formatNumber((cpuMicroseconds(pid) - cpuBefore) / requests),
    mebibytes(residentBytes(pid, 'VmHWM')),
  ];
}

/** One fio job for each URI. The job that `fio` names first takes the first. */
const jobsFor = (uris) =>
  uris.flatMap((uri, job) => [
    ...(job > 0 ? [`--name=job${job}`] : []),
    ...nbdTarget(uri),
    ...SMALL_READS,
    '--size=8M',
  ]);

/** The shares of the process's CPU time that its busiest threads have had. */
function busiestThreads(pid) {
  const ticksOf = (task) => Number(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8').split(' ')[0]);
  const times = readdirSync(`/proc/${pid}/task`)
    .map(ticksOf)
    .sort((a, b) => b - a);
  const total = times.reduce((sum, time) => sum + time);
  return times
    .slice(0, 2)
    .map((time) => `${Math.round((100 * time) / total)}%`)
    .join(', ');
}

async function exportCounts(bench, seconds) {
  const lines = [];
  for (const index of range(100))
    await run('rbd', ['create', '--size=8M', '--thick-provision', '--no-progress', `rbd/small${index}`]);
  for (const count of [1, 2, 10, 100]) {
    await withGateway(
      bench,
      range(count).map((index) => `rbd:rbd/small${index}`),
      async (server) => {
        const jobs = jobsFor(range(count).map((index) => server.uri(`small${index}`)));
        await Promise.all(
          range(count).map((index) => run('nbdcopy', ['--connections=1', server.uri(`small${index}`), 'null:'])),
        );
        lines.push([
          count,
          server.startS.toFixed(1),
          ...(await underLoad(server, jobs, seconds)),
          busiestThreads(server.pid),
        ]);
      },
    );
  }
  return markdownTable(
    [
      'Busy RBD exports of 8 MiB, cached',
      'Start, s',
      'Requests/s',
      'CPU µs each',
      'Peak MiB',
      'CPU in the two busiest threads',
    ],
    lines,
  );
}

async function connectionCounts(bench, seconds) {
  const lines = [];
  await bench.provide('largeFolios');
  for (const count of [1, 4, 16, 64]) {
    await withGateway(bench, [bench.file], async (server) => {
      const cells = await underLoad(
        server,
        [...nbdTarget(server.uri()), ...SMALL_READS, `--numjobs=${count}`],
        seconds,
      );
      const own = JSON.parse(
        await blockgate(['bench', server.uri(), `--connections=${count}`, `--duration=${seconds}`, '--json']),
      );
      lines.push([count, ...cells, formatNumber(own.iops)]);
    });
  }
  return markdownTable(
    ['Connections to one file', 'Requests/s', 'CPU µs each', 'Peak MiB', 'Requests/s by `blockgate bench`'],
    lines,
  );
}

async function secondsOf(work) {
  const samples = [];
  while (samples.length < 3) {
    const startMs = performance.now();
    await work();
    samples.push((performance.now() - startMs) / 1000);
  }
  return median(samples).toFixed(2);
}

async function imageSizes(bench) {
  const lines = [];
  const copy = join(bench.folder, 'download.img');
  for (const tebibytes of [1, 10]) {
    const image = `rbd/sparse${tebibytes}`;
    await run('rbd', ['create', `--size=${tebibytes}T`, image]);
    const writes = range(64).flatMap((piece) => ['-c', `write ${piece * tebibytes * 16}G 4M`]);
    await run('qemu-io', ['-f', 'raw', ...writes, `rbd:${image}`]);
    const cells = await withGateway(bench, [`rbd:${image}`], async ({ startS, uri, pid }) => {
      const mapS = await secondsOf(() => run('nbdinfo', ['--map', uri()]));
      return [startS.toFixed(2), mapS, mebibytes(residentBytes(pid, 'VmHWM'))];
    });
    const download = async () => {
      await blockgate(['vol', 'download', `rbd:${image}`, copy]);
      rmSync(copy);
    };
    lines.push([`${tebibytes} TiB`, ...cells, await secondsOf(download)]);
  }
  return markdownTable(
    ['Sparse image with 256 MiB of data', 'Open, s', '`nbdinfo --map`, s', 'Peak MiB', '`vol download`, s'],
    lines,
  );
}

/** The image is sparse, so that only the cache needs the memory. Zeroes are cached like any data. */
async function cacheSizes(bench, seconds) {
  const lines = [];
  for (const gibibytes of [1, 10]) {
    const image = `rbd/cached${gibibytes}`;
    await run('rbd', ['create', `--size=${gibibytes * 1000}M`, image]);
    await withGateway(bench, [`rbd:${image}`, `--cache-size=${gibibytes}G`], async (server) => {
      const startMs = performance.now();
      await fio([...nbdTarget(server.uri()), '--rw=read', '--bs=1M', '--iodepth=8', '--time_based=0'], 600);
      const fillS = ((performance.now() - startMs) / 1000).toFixed(1);
      lines.push([
        `${gibibytes} GiB`,
        fillS,
        ...(await underLoad(server, [...nbdTarget(server.uri()), ...SMALL_READS], seconds)),
      ]);
    });
  }
  return markdownTable(['Cache, full', 'Filling, s', 'Requests/s', 'CPU µs each', 'Peak MiB'], lines);
}

async function containerSizes(bench, seconds) {
  const lines = [];
  const path = join(bench.folder, 'container');
  for (const [prefix, make] of Object.entries(LARGE_IMAGES)) {
    const figures = [];
    for (const gibibytes of [100, 1024]) {
      const flags = await make(path, gibibytes * GIB);
      await withGateway(bench, [`${prefix}:${path}`, '--read-only', ...flags], async ({ startS, uri, pid }) => {
        await run('nbdinfo', ['--map', '--totals', uri()]);
        await fio([...nbdTarget(uri()), ...SMALL_READS], seconds);
        figures.push({ startS: startS.toFixed(1), peak: mebibytes(residentBytes(pid, 'VmHWM')) });
      });
      rmSync(path);
    }
    const [small, large] = figures;
    lines.push([
      prefix,
      small.startS,
      large.startS,
      small.peak,
      large.peak,
      `${(large.peak / small.peak).toFixed(2)}x`,
    ]);
  }
  const titles = ['Mapped and read', 'Open 100 GiB, s', '1 TiB, s', 'Peak MiB at 100 GiB', 'At 1 TiB', 'Ratio'];
  return markdownTable(titles, lines);
}

export async function* measureScaling(bench, { seconds, only }) {
  for (const measure of [containerSizes, exportCounts, connectionCounts, imageSizes, cacheSizes]) {
    if (only?.test(measure.name) === false) continue;
    if (measure !== containerSizes) await bench.provide('rbdImage');
    yield await measure(bench, seconds);
  }
}
