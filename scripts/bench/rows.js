/** What is compared with what. A row's ratio is Blockgate's median over the best median among its peers. */
import { CONTENDERS } from './contenders.js';
import { CLONE_WORKERS, CLONES, COPY, TREE } from './tasks.js';
import { CLONE_COUNT } from './volumes.js';

const [Q1, Q32, LARGE, WRITE, LARGE_WRITE] = [
  '4k read, depth 1',
  '4k read, depth 32',
  '1M read',
  '4k write',
  '1M write',
];
const [SEQUENTIAL, FLUSHED, WRITE_Q1, MIX] = [
  'sequential 1M read',
  '4k write and flush, depth 1',
  '4k write, depth 1',
  'VM-like mix, flush counted',
];
const named = (pattern, transport = '') =>
  Object.keys(CONTENDERS).filter((name) => pattern.test(name) && name.endsWith(transport));

const rivalsOf = (kind, transport) => named(new RegExp(`^${kind}: (?!Blockgate)`), transport);

/** `targets` maps loads to ratios; null is no target. A metric other than `iops` must stay below its target. */
function rows(group, ours, peers, targets, metric = 'iops') {
  return Object.entries(targets).map(([load, target]) => ({ group, load, ours, peers, target, metric }));
}

function fileRows(transport, words) {
  const ours = `file: Blockgate (${transport})`;
  const peers = rivalsOf('file', `(${transport})`);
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

const LOCAL_WRITES = { [FLUSHED]: 1, [WRITE_Q1]: 1, [WRITE]: 1.2, [LARGE_WRITE]: 1.2 };
const localRows = (group, kind, targets) => rows(group, `${kind}: Blockgate (unix)`, rivalsOf(kind, '(unix)'), targets);
const taskRows = (group, kind, targets, metric) => rows(group, `${kind}: Blockgate`, rivalsOf(kind), targets, metric);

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
const daemons = rivalsOf('FUSE file');
const blueStore = (kind) => `BlueStore: ${kind} (unix)`;
const untargeted = (...loads) => Object.fromEntries(loads.map((load) => [load, null]));

export const ROWS = [
  ...fileRows('unix', 'Unix socket'),
  ...fileRows('tcp', 'TCP'),
  ...localRows('File written 4k at a time', 'VM file', { [Q1]: 1.2, [Q32]: 1.4, [LARGE]: 1.2, ...LOCAL_WRITES }),
  ...localRows('Block device', 'device', LOCAL_WRITES),
  ...rows('File, direct', 'direct: Blockgate (unix)', named(/^direct: qemu/, '(unix)'), everyLoad(1)),
  ...rows('File, TLS', 'TLS: Blockgate (tcp)', named(/^TLS: (?!Blockgate)/, '(tcp)'), everyLoad(1)),
  ...localRows('qcow2', 'qcow2', everyRead(1.5)),
  ...localRows('LUKS', 'LUKS', { [Q1]: 1, ...everyLoad(1) }),
  ...rbdRows('unix', 'Unix socket'),
  ...rows('RBD, cache off, Unix socket', rbd('cache off'), ['RBD: qemu-nbd (unix)'], { [SEQUENTIAL]: 1.5 }),
  ...rows('RBD, warm, Unix socket', rbd('warm'), ['RBD: qemu-nbd (unix)'], { [SEQUENTIAL]: 7 }),
  ...rbdRows('tcp', 'TCP'),
  ...rows('RBD, cache off, against no gateway', rbd('cache off'), ['RBD: librbd'], everyLoad(0.85)),
  ...rows('RBD, ten times the cache', rbd('a tenth cached'), [rbd('cache off')], everyLoad(0.95)),
  ...rows('RBD, cold', rbd('cold'), ['RBD: qemu-nbd (unix)'], {
    'cold sequential 128k read, depth 1': 2,
    [FLUSHED]: 1,
  }),
  ...rows('RBD, writeback', rbd('writeback'), ['RBD: qemu-nbd, writeback (unix)'], {
    '4k write, flush counted': 3,
  }),
  ...rows('RBD, writeback', 'mix: Blockgate, writeback (unix)', ['mix: qemu-nbd, writeback (unix)'], { [MIX]: 3 }),
  ...rows(
    'Three BlueStore OSDs',
    blueStore('Blockgate, a tenth cached'),
    [blueStore('qemu-nbd')],
    untargeted(Q1, Q32, SEQUENTIAL, FLUSHED, WRITE, LARGE_WRITE),
  ),
  ...rows(
    'Three BlueStore OSDs, writeback',
    blueStore('Blockgate, writeback'),
    [blueStore('qemu-nbd, writeback')],
    untargeted(MIX),
  ),
  ...taskRows('vol download', 'download', { [COPY]: 1.3 }),
  ...taskRows('vol clone of a file into RBD', 'upload', { [COPY]: 1.3 }),
  ...taskRows('vol clone of a compressed qcow2', 'qcow2 import', { [COPY]: 1.2 }),
  ...taskRows('vol clone of a streamOptimized VMDK', 'vmdk import', { [COPY]: 1.2 }),
  ...taskRows('Recovery from stopped OSDs, k=4 m=2, one shard missing', 'recovery', untargeted(COPY)),
  ...taskRows(`${CLONE_COUNT} clones`, 'clones', untargeted(CLONES)),
  // One fetch for each worker, and a twentieth for Ceph's own bytes.
  ...taskRows(`${CLONE_COUNT} clones`, 'clones', { [CLONES]: (1.05 * CLONE_WORKERS) / CLONE_COUNT }, 'parentFetches'),
  ...taskRows('browse', 'tree', untargeted(TREE)),
  ...taskRows('FUSE on a file', 'FUSE VM file', untargeted('buffered 4k write', 'buffered 1M write')),
  ...rows('FUSE on a file', 'FUSE file: Blockgate', daemons, everyRead(2)),
  ...rows('FUSE on a file, fuse-native', 'FUSE file: Blockgate, fuse-native', daemons, everyRead(null)),
  ...rows('FUSE on RBD, warm', 'FUSE RBD: Blockgate, warm', ['FUSE RBD: rbd-fuse'], everyRead(10)),
];
