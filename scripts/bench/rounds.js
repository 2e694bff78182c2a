import { residentBytes } from '../lib/process-usage.js';
import { run } from '../lib/run.js';
import { CONTENDERS } from './contenders.js';
import { fio, LOADS } from './fio.js';
import { cpuMicroseconds } from './processes.js';

/** Long enough for Node to compile its hot path. Every server gets it. */
const WARM_UP_TIME = '400ms';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[sorted.length >> 1] + sorted[(sorted.length - 1) >> 1]) / 2;
}

async function measureContender(name, loads, bench, seconds) {
  const { start, prepare, cacheBytes } = CONTENDERS[name];
  const server = await start(bench);
  const samples = [];
  try {
    await prepare?.(server);
    let isWarm = false;
    for (const load of Object.keys(LOADS).filter((each) => loads.has(each))) {
      if (!isWarm && !load.startsWith('cold')) {
        await fio([...server.target, ...LOADS['4k read, depth 32']], WARM_UP_TIME, server.launcher);
        isWarm = true;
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

/** Measures all that `rows` need, each contender once a round and in an order that changes. Resolves to the samples. */
export async function measureRows(rows, bench, { rounds, seconds }) {
  const loadsByName = new Map();
  for (const { ours, peers, load } of rows) {
    for (const name of [ours, ...peers]) loadsByName.set(name, (loadsByName.get(name) ?? new Set()).add(load));
  }
  const samples = [];
  for (let round = 1; round <= rounds; round++) {
    for (const [name, loads] of round % 2 ? [...loadsByName] : [...loadsByName].reverse()) {
      await bench.levelFor(name);
      const measured = await measureContender(name, loads, bench, seconds);
      console.error(`round ${round}, ${name}: ${measured.map(({ iops }) => Math.round(iops)).join(' ')}`);
      samples.push(...measured);
      await run('sync', ['--data', bench.file]);
    }
  }
  return samples;
}
