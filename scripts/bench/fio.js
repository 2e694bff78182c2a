import { run } from '../lib/run.js';

const load = (rw, bs, depth, ...extra) => [`--rw=${rw}`, `--bs=${bs}`, `--iodepth=${depth}`, ...extra];
const FLUSH_COUNTED = ['--end_fsync=1', '--runtime=5'];

/** In the order in which a server meets them: the cold one first, and those that write last. */
export const LOADS = {
  'cold sequential 128k read, depth 1': load('read', '128k', 1, '--time_based=0'),
  '4k read, depth 1': load('randread', '4k', 1),
  '4k read, depth 32': load('randread', '4k', 32),
  '1M read': load('randread', '1M', 8),
  // fio's own buffers start 16 bytes into a page, unlike those of the kernel, QEMU and nbdcopy.
  '1M read, aligned buffers': load('randread', '1M', 8, '--iomem=mmap'),
  'sequential 1M read': load('read', '1M', 8),
  // Ahead of the other writes, or its first flush would be theirs.
  '4k write and flush, depth 1': load('randwrite', '4k', 1, '--fsync=1'),
  '4k write, depth 1': load('randwrite', '4k', 1),
  '4k write': load('randwrite', '4k', 32),
  '1M write': load('randwrite', '1M', 8),
  '4k write, flush counted': load('randwrite', '4k', 32, ...FLUSH_COUNTED),
  // Behind a partition that starts at sector 63. Half of the requests go on from the last, and 80% of the rest go to 5%.
  'VM-like mix, flush counted': [
    ...['--rw=randrw', '--rwmixwrite=60', '--iodepth=1', '--bssplit=64k/45:8k/35:4k/15:16k/5', '--blockalign=4k'],
    ...['--offset=32256', '--size=1020M', '--percentage_random=50', '--random_distribution=zoned:80/5:20/95'],
    ...FLUSH_COUNTED,
  ],
  'buffered 4k write': load('randwrite', '4k', 1, '--ioengine=psync', '--direct=0', '--invalidate=0'),
  'buffered 1M write': load('write', '1M', 1, '--ioengine=psync', '--direct=0', '--invalidate=0'),
};

export const writes = (loadName) => /write|mix/.test(loadName);

export const nbdTarget = (uri) => ['--ioengine=nbd', `--uri=${uri}`];

/** `launcher` is a command that runs fio, and `jobs` has what differs between its jobs. The time of a final flush counts. */
export async function fio(args, seconds, launcher = [], jobs = [[]]) {
  const common = ['--output-format=json', '--group_reporting', '--thread', '--time_based', `--runtime=${seconds}`];
  // Otherwise every run would ask for the same blocks, and find them in a cache.
  const fresh = ['--norandommap', '--randrepeat=0'];
  const named = jobs.flatMap((own) => ['--name=bench', ...args, ...own]);
  const [program, ...rest] = [...launcher, 'fio', ...common, ...fresh, ...named];
  const output = await run(program, rest);
  const [{ read, write, usr_cpu: userPercent, sys_cpu: systemPercent }] = JSON.parse(
    output.slice(output.indexOf('{')),
  ).jobs;
  const { lat_ns: latency, clat_ns: completion } = read.total_ios > 0 ? read : write;
  return {
    requests: read.total_ios + write.total_ios,
    iops: read.iops + write.iops,
    p99Microseconds: (latency.percentile ?? completion.percentile)['99.000000'] / 1000,
    fioBusyPercent: userPercent + systemPercent,
  };
}
