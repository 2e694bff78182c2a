import { run } from '../lib/run.js';

const load = (rw, bs, depth, ...extra) => [`--rw=${rw}`, `--bs=${bs}`, `--iodepth=${depth}`, ...extra];

/** In the order in which a server meets them: the cold one first, and those that write last. */
export const LOADS = {
  'cold sequential 128k read, depth 1': load('read', '128k', 1, '--time_based=0'),
  '4k read, depth 1': load('randread', '4k', 1),
  '4k read, depth 32': load('randread', '4k', 32),
  '1M read': load('randread', '1M', 8),
  // fio's own buffers start 16 bytes into a page, unlike those of the kernel, QEMU and nbdcopy.
  '1M read, aligned buffers': load('randread', '1M', 8, '--iomem=mmap'),
  '4k write': load('randwrite', '4k', 32),
  '1M write': load('randwrite', '1M', 8),
  '4k write, flush counted': load('randwrite', '4k', 32, '--end_fsync=1', '--runtime=5'),
};

export const nbdTarget = (uri) => ['--ioengine=nbd', `--uri=${uri}`];

/** `launcher` is a command that runs fio. The time of a final flush counts. */
export async function fio(args, seconds, launcher = []) {
  const common = ['--output-format=json', '--group_reporting', '--time_based', `--runtime=${seconds}`];
  // Otherwise every run would ask for the same blocks, and find them in a cache.
  const [program, ...rest] = [
    ...launcher,
    'fio',
    ...common,
    '--norandommap',
    '--randrepeat=0',
    '--thread',
    '--name=bench',
    ...args,
  ];
  const output = await run(program, rest);
  const [job] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
  const {
    total_ios: requests,
    iops,
    lat_ns: latency,
    clat_ns: completion,
  } = job.read.total_ios > 0 ? job.read : job.write;
  const p99Microseconds = (latency.percentile ?? completion.percentile)['99.000000'] / 1000;
  return { requests, iops, p99Microseconds, fioBusyPercent: job.usr_cpu + job.sys_cpu };
}
