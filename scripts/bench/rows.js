/** What is compared with what. A row's ratio is Blockgate's median over the best median among its peers. */
import { CONTENDERS } from './contenders.js';

const [Q1, Q32, LARGE, WRITE, LARGE_WRITE] = [
  '4k read, depth 1',
  '4k read, depth 32',
  '1M read',
  '4k write',
  '1M write',
];
const named = (pattern, transport = '') =>
  Object.keys(CONTENDERS).filter((name) => pattern.test(name) && name.endsWith(transport));

/** `targets` maps loads to ratios; null is no target. A metric other than `iops` must stay below its target. */
function rows(group, ours, peers, targets, metric = 'iops') {
  return Object.entries(targets).map(([load, target]) => ({ group, load, ours, peers, target, metric }));
}

function fileRows(transport, words) {
  const ours = `file: Blockgate (${transport})`;
  const peers = named(/^file: (?!Blockgate)/, `(${transport})`);
  return [
    ...rows(`File, ${words}`, ours, peers, {
      [Q1]: 1.3,
      [Q32]: 1.6,
      [LARGE]: 2.5,
      [`${LARGE}, aligned buffers`]: 2.5,
      [WRITE]: 1.2,
      [LARGE_WRITE]: 1.2,
    }),
    ...rows(`File, ${words}`, ours, peers, { [Q32]: 0.6 }, 'cpuMicroseconds'),
    ...rows(`File, ${words}`, ours, peers, { [Q1]: 1 }, 'p99Microseconds'),
  ];
}

function rbdRows(transport, words) {
  const ours = (kind) => `RBD: Blockgate, ${kind} (${transport})`;
  const qemu = [`RBD: qemu-nbd (${transport})`];
  return [
    ...rows(`RBD, cache off, ${words}`, ours('cache off'), qemu, { [Q32]: 2, [LARGE]: 1.5 }),
    ...rows(`RBD, warm, ${words}`, ours('warm'), qemu, { [Q32]: 15, [LARGE]: 7 }),
  ];
}

const everyLoad = (target) => ({ [Q32]: target, [LARGE]: target, [WRITE]: target, [LARGE_WRITE]: target });
const everyRead = (target) => ({ [Q1]: target, [Q32]: target, [LARGE]: target });
const rbd = (kind) => `RBD: Blockgate, ${kind} (unix)`;
const daemons = named(/qemu-storage-daemon/);

export const ROWS = [
  ...fileRows('unix', 'Unix socket'),
  ...fileRows('tcp', 'TCP'),
  ...rows('File, direct', 'direct: Blockgate (unix)', named(/^direct: qemu/, '(unix)'), everyLoad(1)),
  ...rows('File, TLS', 'TLS: Blockgate (tcp)', named(/^TLS: (?!Blockgate)/, '(tcp)'), everyLoad(1)),
  ...rbdRows('unix', 'Unix socket'),
  ...rbdRows('tcp', 'TCP'),
  ...rows('RBD, cache off, against no gateway', rbd('cache off'), ['RBD: librbd'], everyLoad(0.85)),
  ...rows('RBD, ten times the cache', rbd('a tenth cached'), [rbd('cache off')], everyLoad(0.9)),
  ...rows('RBD, cold', rbd('cold'), ['RBD: qemu-nbd (unix)'], { 'cold sequential 128k read, depth 1': 2 }),
  ...rows('RBD, writeback', rbd('writeback'), ['RBD: qemu-nbd, writeback (unix)'], { '4k write, flush counted': 3 }),
  ...rows('FUSE on a file', 'FUSE file: Blockgate', daemons, everyRead(2)),
  ...rows('FUSE on a file, fuse-native', 'FUSE file: Blockgate, fuse-native', daemons, everyRead(null)),
  ...rows('FUSE on RBD, warm', 'FUSE RBD: Blockgate, warm', ['FUSE RBD: rbd-fuse'], everyRead(10)),
];
