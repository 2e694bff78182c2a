import { formatNumber } from './report.js';

const [WIDTH, LABEL_WIDTH, NOTE_WIDTH, LINE_HEIGHT, TOP] = [1000, 440, 230, 19, 58];
const MAIN_GROUPS =
  /^File, Unix|^File written|^Block|^qcow2|^LUKS|^RBD, (cache off|warm), Unix|^RBD, (cold|writeback)|^Three|^FUSE on (a file$|RBD)|^vol|clones|^browse/;

/** The main rows, and every other one that a peer wins. */
const isShown = ({ metric, group, peer, ratio }) =>
  metric === 'iops' && (MAIN_GROUPS.test(group) || (ratio < 1 && !peer.startsWith('Blockgate')));

/** Throughput against the best peer, as bars from 1x on a logarithmic axis. */
export function drawChart(judged) {
  const rows = judged.filter(isShown);
  const ratios = rows.map(({ ratio }) => Math.log2(ratio));
  const [low, high] = [Math.floor(Math.min(0, ...ratios)), Math.ceil(Math.max(1, ...ratios))];
  const xOf = (ratio) =>
    Math.round(LABEL_WIDTH + ((Math.log2(ratio) - low) / (high - low)) * (WIDTH - LABEL_WIDTH - NOTE_WIDTH));
  const height = TOP + rows.length * LINE_HEIGHT + 12;
  const ticks = Array.from({ length: high - low + 1 }, (_, step) => 2 ** (low + step)).flatMap((ratio) => [
    `<line x1="${xOf(ratio)}" x2="${xOf(ratio)}" y1="${TOP - 6}" y2="${height - 10}" stroke="${ratio === 1 ? '#555' : '#ddd'}"/>`,
    `<text x="${xOf(ratio)}" y="${TOP - 12}" text-anchor="middle" fill="#555">${ratio < 1 ? `1/${1 / ratio}` : `${ratio}x`}</text>`,
  ]);
  const bars = rows.flatMap(({ group, load, ratio, peer }, line) => {
    const y = TOP + line * LINE_HEIGHT;
    const [left, right] = [xOf(Math.min(ratio, 1)), xOf(Math.max(ratio, 1))];
    const label = `${group.replace(', Unix socket', '')}: ${load.replace(/^cold /, '')}`;
    return [
      `<text x="${LABEL_WIDTH - 10}" y="${y + 13}" text-anchor="end">${label}</text>`,
      `<rect x="${left}" y="${y + 2}" width="${right - left}" height="14" fill="${ratio >= 1 ? '#2a6fb0' : '#c2532f'}"/>`,
      `<text x="${right + 6}" y="${y + 13}">${formatNumber(ratio)}x <tspan fill="#666">${peer}</tspan></text>`,
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    '<text x="12" y="22" font-size="15" font-weight="bold">Requests a second, as a multiple of the fastest peer</text>',
    ...ticks,
    ...bars,
    '</svg>\n',
  ].join('\n');
}
