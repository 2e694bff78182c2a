/** Every server that is measured. Each starts afresh for each round, and says how fio reaches it. */
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt, BLOCKGATE } from '../lib/run.js';
import { MIB } from '../lib/sizes.js';
import { fio, nbdTarget } from './fio.js';
import { startDaemon, startServer } from './processes.js';

const isMounted = (path) => readFileSync('/proc/self/mounts', 'utf8').includes(` ${path} `);
const isListening = (port) =>
  readFileSync('/proc/net/tcp', 'utf8').includes(`:${port.toString(16).toUpperCase()} 00000000:0000 0A`);

export const blockgateCommand = (...args) => [process.execPath, BLOCKGATE, ...args, '--log-level=error'];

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
      '--format=raw',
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

/** Each takes 'unix' or 'tcp'. */
const NBD_CONTENDERS = {
  'file: Blockgate': blockgate(({ file }) => [`disk=${file}`]),
  'file: nbdkit': nbdkit(({ file }) => ['file', file]),
  'file: nbdkit, 1 thread': nbdkit(({ file }) => ['--threads=1', 'file', file]),
  'file: qemu-nbd, threads': qemuNbd(({ file }) => ['--cache=writeback', '--aio=threads', file]),
  'file: qemu-nbd, io_uring': qemuNbd(({ file }) => ['--cache=writeback', '--aio=io_uring', file]),
  'file: nbd-server': classicServer,
  'direct: Blockgate': blockgate(({ file }) => [`disk=${file}`, '--direct']),
  'direct: qemu-nbd, native': qemuNbd(({ file }) => ['--cache=none', '--aio=native', file]),
  'direct: qemu-nbd, io_uring': qemuNbd(({ file }) => ['--cache=none', '--aio=io_uring', file]),
  'TLS: Blockgate': blockgate(({ file, certificates }) => [`disk=${file}`, `--tls-certificates=${certificates}`], {
    tls: true,
  }),
  'TLS: nbdkit': nbdkit((bench) => [...nbdkitTls(bench), 'file', bench.file], { tls: true }),
  'TLS: nbdkit, 1 thread': nbdkit((bench) => [...nbdkitTls(bench), '--threads=1', 'file', bench.file], { tls: true }),
  'TLS: qemu-nbd, io_uring': qemuNbd(
    (bench) => [...qemuTls(bench), '--cache=writeback', '--aio=io_uring', bench.file],
    { tls: true },
  ),
  'RBD: Blockgate, cache off': cached(0, 'off'),
  'RBD: Blockgate, a tenth cached': cached(102, 'writethrough'),
  'RBD: Blockgate, cold': cached(1024, 'writethrough'),
  'RBD: Blockgate, warm': cached(1100, 'writethrough', { prepare: readAll }),
  'RBD: Blockgate, writeback': cached(1024, 'writeback'),
  'RBD: qemu-nbd': qemuNbd(({ image }) => ['--cache=none', `rbd:${image}`]),
  'RBD: qemu-nbd, writeback': qemuNbd(({ image }) => ['--cache=writeback', `rbd:${image}`]),
};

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
      return { ...server, stop, target: ['--ioengine=libaio', '--direct=1', '--readonly', `--filename=${path}`] };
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

const storageDaemon = (aio) =>
  fuseServer(({ file, mountFile }) => ({
    command: [
      'qemu-storage-daemon',
      '--blockdev',
      `driver=file,node-name=disk,aio=${aio},filename=${file}`,
      '--export',
      `type=fuse,id=e,node-name=disk,mountpoint=${mountFile}`,
    ],
    mountPoint: mountFile,
    path: mountFile,
  }));

export const CONTENDERS = {
  ...Object.fromEntries(
    Object.entries(NBD_CONTENDERS).flatMap(([name, over]) =>
      ['unix', 'tcp'].map((transport) => [`${name} (${transport})`, over(transport)]),
    ),
  ),
  'RBD: librbd': {
    async start({ image }) {
      const [pool, name] = image.split('/');
      return {
        target: ['--ioengine=rbd', `--pool=${pool}`, `--rbdname=${name}`],
        launcher: ['env', 'CEPH_ARGS=--rbd-cache=false'],
        stop() {},
      };
    },
  },
  'FUSE file: Blockgate': blockgateMount(({ file }) => [`disk=${file}`]),
  'FUSE file: Blockgate, fuse-native': blockgateMount(({ file }) => [`disk=${file}`, '--fuse-engine=fuse-native']),
  'FUSE file: qemu-storage-daemon, threads': storageDaemon('threads'),
  'FUSE file: qemu-storage-daemon, io_uring': storageDaemon('io_uring'),
  'FUSE RBD: Blockgate, warm': blockgateMount(
    ({ image }) => [`disk=rbd:${image}`, '--writable', '--cache-size=1100M'],
    { prepare: readAll },
  ),
  'FUSE RBD: rbd-fuse': fuseServer(({ image, mountFolder }) => {
    const [pool, name] = image.split('/');
    const command = ['rbd-fuse', '-f', '-c', process.env.CEPH_CONF, '-p', pool, '-r', name, mountFolder];
    return { command, mountPoint: mountFolder, path: `${mountFolder}/${name}` };
  }),
};
