/** All that is measured. A server starts afresh for each round, and says how fio reaches it. `volume` is what it serves. */
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../lib/run.js';
import { MIB } from '../lib/sizes.js';
import { fio, nbdTarget } from './fio.js';
import { blockgateCommand, isMounted, startDaemon, startServer, storageDaemonCommand } from './processes.js';
import { TASK_CONTENDERS } from './tasks.js';

const isListening = (port) =>
  readFileSync('/proc/net/tcp', 'utf8').includes(`:${port.toString(16).toUpperCase()} 00000000:0000 0A`);

/** `command` gets the bench's set-up, and returns the server's command line less the address. */
function nbdServer(command, listen, { tls = false, pidFileOf, ...traits } = {}) {
  return (transport) => ({
    ...traits,
    async start(bench) {
      const { socket, port } = bench;
      rmSync(socket, { force: true });
      const isUnix = transport === 'unix';
      const line = listen(bench, isUnix, command(bench));
      const isReady = () => (isUnix ? existsSync(socket) : isListening(port));
      const server = await (pidFileOf ? startDaemon(line, isReady, pidFileOf(bench)) : startServer(line, isReady));
      const uri = isUnix ? `nbd+unix:///disk?socket=${socket}` : `${tls ? 'nbds' : 'nbd'}://127.0.0.1:${port}/disk`;
      // fio cannot be told of certificates, and libnbd looks for them in the home folder unless it is root.
      const launcher = tls ? ['unshare', '--user', '--map-user=1000', 'env', `HOME=${bench.folder}`] : [];
      return { ...server, uri, target: nbdTarget(uri), launcher };
    },
  });
}

const blockgate = (command, traits) =>
  nbdServer(
    command,
    ({ socket, port }, isUnix, args) =>
      blockgateCommand('serve', ...args, isUnix ? `--socket=${socket}` : `--listen=127.0.0.1:${port}`),
    traits,
  );
const nbdkit = (command, traits) =>
  nbdServer(
    command,
    ({ socket, port }, isUnix, args) => [
      'nbdkit',
      '--foreground',
      ...(isUnix ? ['--unix', socket] : ['-i', '127.0.0.1', '-p', port]),
      ...args,
    ],
    traits,
  );
const qemuNbd = (command, traits) =>
  nbdServer(
    command,
    ({ socket, port }, isUnix, args) => [
      'qemu-nbd',
      '--persistent',
      '--shared=0',
      ...(args.some((each) => /^--(format|image-opts)/.test(each)) ? [] : ['--format=raw']),
      '-x',
      'disk',
      ...(isUnix ? ['-k', socket] : ['-b', '127.0.0.1', '-p', port]),
      ...args,
    ],
    traits,
  );

// In the foreground, nbd-server 3.24 serves one connection and exits.
const classicPidFile = ({ folder }) => join(folder, 'nbd-server.pid');
const classicServer = nbdServer(
  ({ file }) => `[disk]\nexportname = ${file}\nflush = true\n`,
  ({ folder, socket, port }, isUnix, exportSection) => {
    const config = join(folder, 'nbd-server.conf');
    writeFileSync(
      config,
      `[generic]\n${isUnix ? `unixsock = ${socket}` : `listenaddr = 127.0.0.1\nport = ${port}`}\n${exportSection}`,
    );
    return ['nbd-server', '-C', config, '-p', classicPidFile({ folder })];
  },
  { pidFileOf: classicPidFile },
);

const qemuTls = ({ certificates }) => [
  '--object',
  `tls-creds-x509,id=tls,endpoint=server,verify-peer=off,dir=${certificates}`,
  '--tls-creds=tls',
];
const nbdkitTls = ({ certificates }) => ['--tls=require', `--tls-certificates=${certificates}`];

/** Reads everything once, in an order that no cache takes for a scan. */
const readAll = ({ target }) =>
  fio([...target, '--rw=randread', '--bs=64k', '--iodepth=16', '--norandommap=0', '--time_based=0'], 120);
const cached = (mebibytes, mode, traits) =>
  blockgate(({ image }) => [`disk=rbd:${image}`, `--cache-size=${mebibytes}M`, `--cache-mode=${mode}`], {
    cacheBytes: mebibytes * MIB,
    ...traits,
  });

const on = (volume, contenders) =>
  Object.fromEntries(Object.entries(contenders).map(([name, contender]) => [name, { volume, ...contender }]));
const overBothTransports = (servers) =>
  Object.fromEntries(
    Object.entries(servers).flatMap(([name, over]) =>
      ['unix', 'tcp'].map((transport) => [`${name} (${transport})`, over(transport)]),
    ),
  );
const nbdOn = (volume, servers) => on(volume, overBothTransports(servers));

/** `key` names the bench's path of the volume. */
const localServers = (kind, key) => ({
  [`${kind}: Blockgate`]: blockgate((bench) => [`disk=${bench[key]}`]),
  [`${kind}: nbdkit`]: nbdkit((bench) => ['file', bench[key]]),
  [`${kind}: nbdkit, 1 thread`]: nbdkit((bench) => ['--threads=1', 'file', bench[key]]),
  [`${kind}: qemu-nbd, threads`]: qemuNbd((bench) => ['--cache=writeback', '--aio=threads', bench[key]]),
  [`${kind}: qemu-nbd, io_uring`]: qemuNbd((bench) => ['--cache=writeback', '--aio=io_uring', bench[key]]),
});

const qemuQcow2 = (aio) => qemuNbd(({ qcow2File }) => ['--format=qcow2', '--read-only', `--aio=${aio}`, qcow2File]);
const QCOW2_SERVERS = {
  'qcow2: Blockgate': blockgate(({ qcow2File }) => [`disk=qcow2:${qcow2File}`]),
  'qcow2: qemu-nbd, threads': qemuQcow2('threads'),
  'qcow2: qemu-nbd, io_uring': qemuQcow2('io_uring'),
};

const qemuLuks = (aio) =>
  qemuNbd(({ luksFile, keyFile }) => [
    `--object=secret,id=key,file=${keyFile}`,
    '--image-opts',
    `driver=luks,key-secret=key,file.filename=${luksFile},file.aio=${aio}`,
  ]);
const nbdkitLuks = (threads) =>
  nbdkit(({ luksFile, keyFile }) => [
    `--threads=${threads}`,
    '--filter=luks',
    'file',
    luksFile,
    `passphrase=+${keyFile}`,
  ]);
const LUKS_SERVERS = {
  'LUKS: Blockgate': blockgate(({ luksFile, keyFile }) => [`disk=luks:${luksFile}`, `--key-file=${keyFile}`]),
  'LUKS: qemu-nbd, threads': qemuLuks('threads'),
  'LUKS: qemu-nbd, io_uring': qemuLuks('io_uring'),
  'LUKS: nbdkit': nbdkitLuks(16),
  'LUKS: nbdkit, 1 thread': nbdkitLuks(1),
};

const DIRECT_SERVERS = {
  'direct: Blockgate': blockgate(({ file }) => [`disk=${file}`, '--direct']),
  'direct: qemu-nbd, native': qemuNbd(({ file }) => ['--cache=none', '--aio=native', file]),
  'direct: qemu-nbd, io_uring': qemuNbd(({ file }) => ['--cache=none', '--aio=io_uring', file]),
};

const TLS_SERVERS = {
  'TLS: Blockgate': blockgate(({ file, certificates }) => [`disk=${file}`, `--tls-certificates=${certificates}`], {
    tls: true,
  }),
  'TLS: nbdkit': nbdkit((bench) => [...nbdkitTls(bench), 'file', bench.file], { tls: true }),
  'TLS: nbdkit, 1 thread': nbdkit((bench) => [...nbdkitTls(bench), '--threads=1', 'file', bench.file], { tls: true }),
  'TLS: qemu-nbd, io_uring': qemuNbd(
    (bench) => [...qemuTls(bench), '--cache=writeback', '--aio=io_uring', bench.file],
    { tls: true },
  ),
};

const rbdServers = (kind) => ({
  [`${kind}: Blockgate, cache off`]: cached(0, 'off'),
  [`${kind}: Blockgate, a tenth cached`]: cached(102, 'writethrough'),
  [`${kind}: Blockgate, cold`]: cached(1024, 'writethrough'),
  [`${kind}: Blockgate, warm`]: cached(1100, 'writethrough', { prepare: readAll }),
  [`${kind}: Blockgate, writeback`]: cached(1024, 'writeback'),
  [`${kind}: qemu-nbd`]: qemuNbd(({ image }) => ['--cache=none', `rbd:${image}`]),
  [`${kind}: qemu-nbd, writeback`]: qemuNbd(({ image }) => ['--cache=writeback', `rbd:${image}`]),
});

/** `describe` gives the command line, where it mounts, and the file that fio reads. */
function fuseServer(describe, traits = {}) {
  return {
    ...traits,
    async start(bench) {
      const { command, mountPoint, path } = describe(bench);
      const server = await startServer(command, () => isMounted(mountPoint));
      const stop = async () => {
        await server.stop();
        if (isMounted(mountPoint)) await attempt('fusermount3', ['-uz', mountPoint]);
      };
      return {
        ...server,
        stop,
        target: ['--ioengine=libaio', '--direct=1', '--allow_file_create=0', `--filename=${path}`],
      };
    },
  };
}

const blockgateMount = (args, traits) =>
  fuseServer(
    (bench) => ({
      command: blockgateCommand('mount', ...args(bench), bench.mountFolder),
      mountPoint: bench.mountFolder,
      path: `${bench.mountFolder}/disk/disk`,
    }),
    traits,
  );

const storageDaemon = (key, aio, isWritable) =>
  fuseServer((bench) => ({
    command: storageDaemonCommand(bench[key], bench.mountFile, aio, isWritable),
    mountPoint: bench.mountFile,
    path: bench.mountFile,
  }));

const librbd = {
  async start({ image }) {
    const [pool, name] = image.split('/');
    return {
      target: ['--ioengine=rbd', `--pool=${pool}`, `--rbdname=${name}`],
      launcher: ['env', 'CEPH_ARGS=--rbd-cache=false'],
      stop() {},
    };
  },
};

const rbdFuse = fuseServer(({ image, mountFolder }) => {
  const [pool, name] = image.split('/');
  const command = ['rbd-fuse', '-f', '-c', process.env.CEPH_CONF, '-p', pool, '-r', name, mountFolder];
  return { command, mountPoint: mountFolder, path: `${mountFolder}/${name}` };
});

export const CONTENDERS = {
  ...nbdOn('largeFolios', { ...localServers('file', 'file'), 'file: nbd-server': classicServer, ...TLS_SERVERS }),
  ...nbdOn('smallFolios', localServers('VM file', 'vmFile')),
  ...nbdOn('blockDevice', localServers('device', 'device')),
  ...nbdOn('qcow2', QCOW2_SERVERS),
  ...nbdOn('luks', LUKS_SERVERS),
  ...nbdOn('uncached', DIRECT_SERVERS),
  ...nbdOn('rbdImage', rbdServers('RBD')),
  // Servers of its own, since other writes would have filled the cache and splintered the image.
  ...nbdOn('rbdImage', rbdServers('mix')),
  ...nbdOn('replicatedImage', rbdServers('BlueStore')),
  ...on('largeFolios', {
    'FUSE file: Blockgate': blockgateMount(({ file }) => [`disk=${file}`]),
    'FUSE file: Blockgate, fuse-native': blockgateMount(({ file }) => [`disk=${file}`, '--fuse-engine=fuse-native']),
    'FUSE file: qemu-storage-daemon, threads': storageDaemon('file', 'threads'),
    'FUSE file: qemu-storage-daemon, io_uring': storageDaemon('file', 'io_uring'),
  }),
  ...on('smallFolios', {
    'FUSE VM file: Blockgate': blockgateMount(({ vmFile }) => [`disk=${vmFile}`, '--writable']),
    'FUSE VM file: qemu-storage-daemon, threads': storageDaemon('vmFile', 'threads', true),
    'FUSE VM file: qemu-storage-daemon, io_uring': storageDaemon('vmFile', 'io_uring', true),
  }),
  ...on('rbdImage', {
    'RBD: librbd': librbd,
    'FUSE RBD: Blockgate, warm': blockgateMount(
      ({ image }) => [`disk=rbd:${image}`, '--writable', '--cache-size=1100M'],
      { prepare: readAll },
    ),
    'FUSE RBD: rbd-fuse': rbdFuse,
  }),
  ...TASK_CONTENDERS,
};
