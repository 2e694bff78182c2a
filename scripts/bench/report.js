import { MIB } from '../lib/sizes.js';
import { median } from './rounds.js';

const ALLOWED_OVERHEAD_BYTES = 256 * MIB;
const METRIC_WORDS = {
  iops: '',
  cpuMicroseconds: ': server CPU, µs',
  p99Microseconds: ': p99, µs',
  parentFetches: ': times fetched',
};

export const formatNumber = (value) =>
  value === undefined || Number.isNaN(value) ? '-' : Number(value.toPrecision(3)).toLocaleString('en');
const shortName = (name) => name.replace(/^[^:]*: | \(\w+\)$/g, '');

export function markdownTable(titles, lines) {
  return [titles, titles.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

/** Adds to each row the medians of Blockgate and of its best peer, and their ratio. */
export function judge(rows, samples) {
  return rows.map((row) => {
    const medianOf = (name, metric) =>
      median(samples.filter((each) => each.name === name && each.load === row.load).map((each) => each[metric]));
    const sign = row.metric === 'iops' ? 1 : -1;
    const [peer] = row.peers.toSorted((a, b) => sign * (medianOf(b, row.metric) - medianOf(a, row.metric)));
    const [ourValue, peerValue] = [row.ours, peer].map((name) => medianOf(name, row.metric));
    const cpus = [row.ours, peer].map((name) => medianOf(name, 'cpuMicroseconds'));
    const ratio = ourValue / peerValue;
    return {
      ...row,
      peer: shortName(peer),
      ourValue,
      peerValue,
      cpus,
      fioBusyPercent: medianOf(row.ours, 'fioBusyPercent'),
      ratio,
      isMet: row.target === null || sign * (ratio - row.target) >= 0,
    };
  });
}

export function comparisonTable(judged) {
  const lineOf = ({ group, load, metric, ourValue, peer, peerValue, cpus, fioBusyPercent, ratio, target, isMet }) => [
    group,
    load + METRIC_WORDS[metric],
    formatNumber(ourValue),
    `${formatNumber(peerValue)} (${peer})`,
    `${ratio.toFixed(2)}x`,
    target === null ? '-' : `${metric === 'iops' ? '' : '≤ '}${formatNumber(target)}x${isMet ? '' : ' **missed**'}`,
    ...(metric === 'iops' ? [cpus.map(formatNumber).join(' / '), formatNumber(Math.round(fioBusyPercent))] : ['', '']),
  ];
  const titles = ['Export', 'Load', 'Blockgate', 'Best peer', 'Ratio', 'Target', 'CPU µs: ours / peer', 'fio busy, %'];
  return markdownTable(titles, judged.map(lineOf));
}

export function memoryTable(samples) {
  const withCache = samples.filter(({ cacheBytes, name }) => cacheBytes !== undefined && /^RBD.*\(unix\)$/.test(name));
  const lines = [...new Set(withCache.map(({ name }) => name))].map((name) => {
    const own = withCache.filter((each) => each.name === name);
    const [peakBytes, { cacheBytes }] = [Math.max(...own.map((each) => each.peakBytes)), own[0]];
    const ratio = peakBytes / (cacheBytes + ALLOWED_OVERHEAD_BYTES);
    return [
      shortName(name),
      cacheBytes / MIB,
      Math.round(peakBytes / MIB),
      `${ratio.toFixed(2)}x${ratio > 1 ? ' **missed**' : ''}`,
    ];
  });
  return markdownTable(['RBD export', 'Cache, MiB', 'Peak resident, MiB', 'Of cache + 256 MiB'], lines);
}
