import { residentBytes } from '../lib/process-usage.js';
import { CONTENDERS } from './contenders.js';
import { fio, LOADS, writes } from './fio.js';
import { cpuMicroseconds } from './processes.js';

/** Long enough for Node to compile its hot path, which takes some 10,000 requests. Every server gets it. */
const warmUpTime = (volume) => (/Image$/.test(volume) ? '1500ms' : '400ms');
/** The same for the paths of writes and flushes, on too little of the volume to leave a trace. */
const WRITING_WARM_UP = ['--rw=randwrite', '--bs=4k', '--size=64k', '--iodepth=4', '--fsync=4', '--end_fsync=1'];

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[sorted.length >> 1] + sorted[(sorted.length - 1) >> 1]) / 2;
}

async function measureContender(name, loads, bench, seconds) {
  const { start, prepare, cacheBytes, task, volume } = CONTENDERS[name];
  if (task !== undefined) return [{ name, load: [...loads][0], ...(await task(bench)) }];
  const server = await start(bench);
  const samples = [];
  try {
    await prepare?.(server);
    let [isWarm, hasWritten] = [false, false];
    for (const load of Object.keys(LOADS).filter((each) => loads.has(each))) {
      if (!isWarm && !load.startsWith('cold')) {
        await fio([...server.target, ...LOADS['4k read, depth 32']], warmUpTime(volume), server.launcher);
        isWarm = true;
      }
      if (!hasWritten && writes(load)) {
        await fio([...server.target, ...WRITING_WARM_UP], 1, server.launcher);
        hasWritten = true;
      }
      const cpuBefore = server.pid && cpuMicroseconds(server.pid);
      const sample = await fio([...server.target, ...LOADS[load]], seconds, server.launcher);
      const cpu = server.pid && (cpuMicroseconds(server.pid) - cpuBefore) / sample.requests;
      samples.push({
        name,
        load,
        ...sample,
        cpuMicroseconds: cpu,
        cacheBytes,
        peakBytes: server.pid && residentBytes(server.pid, 'VmHWM'),
      });
    }
  } finally {
    await server.stop();
  }
  return samples;
}

async function measureRounds(loadsByName, bench, { rounds, seconds }) {
  const samples = [];
  for (let round = 1; round <= rounds; round++) {
    for (const [name, loads] of round % 2 ? loadsByName : loadsByName.toReversed()) {
      const { volume } = CONTENDERS[name];
      await bench.provide(volume);
      const measured = await measureContender(name, loads, bench, seconds);
      console.error(`round ${round}, ${name}: ${measured.map(({ iops }) => Math.round(iops)).join(' ')}`);
      samples.push(...measured);
      if ([...loads].some(writes)) await bench.settle(volume);
    }
  }
  return samples;
}

/** Measures all that `rows` need, each contender once a round and in an order that changes. Resolves to the samples. */
export async function measureRows(rows, bench, options) {
  const loadsByName = new Map();
  for (const { ours, peers, load } of rows) {
    for (const name of [ours, ...peers]) loadsByName.set(name, (loadsByName.get(name) ?? new Set()).add(load));
  }
  // Those that are compared share a cluster or need none, and each cluster is started only once.
  const phaseOf = ([name]) =>
    ({ rbdImage: 1, rbdClones: 1, packedImages: 1, replicatedImage: 2, deadCluster: 3 })[CONTENDERS[name].volume] ?? 0;
  const samples = [];
  for (const phase of [0, 1, 2, 3])
    samples.push(
      ...(await measureRounds(
        [...loadsByName].filter((each) => phaseOf(each) === phase),
        bench,
        options,
      )),
    );
  return samples;
}
