/** Contenders whose work is no single load of fio's. Each has one `task`, and its `iops` counts what that names. */
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Cleanup } from '#dist/gateway/cleanup.js';
import { receivedBytes } from '../lib/process-usage.js';
import { BLOCKGATE, run } from '../lib/run.js';
import { MIB } from '../lib/sizes.js';
import { fio, nbdTarget } from './fio.js';
import { blockgateCommand, isMounted, startServer, storageDaemonCommand } from './processes.js';
import { FILES_PER_FOLDER, FOLDER_COUNT, PACKED_BYTES, PARENT_BYTES, VOLUME_BYTES } from './volumes.js';

export const [COPY, CLONES, TREE] = ['MiB copied', '64k reads of the parent', 'small files read'];
export const CLONE_WORKERS = 2;

const volCommand = (...args) => [process.execPath, BLOCKGATE, 'vol', ...args];
const runLine = ([program, ...args]) => run(program, args);

async function rateOf(count, work) {
  const startMs = performance.now();
  await work();
  return { iops: count / ((performance.now() - startMs) / 1000) };
}

/** `commands` gets the bench and the path of the copy. */
const download = (commands, volume = 'rbdImage') => ({
  volume,
  async task(bench) {
    const path = join(bench.folder, 'copy.img');
    const sample = await rateOf(VOLUME_BYTES / MIB, async () => {
      for (const line of commands(bench, path)) await runLine(line);
    });
    await run('cmp', [bench.file, path]);
    rmSync(path);
    return sample;
  },
});

const recovery = (osds) =>
  download(
    ({ folder, image }, path) => [volCommand('download', `objects:${join(folder, osds, basename(image))}`, path)],
    'deadCluster',
  );

const upload = (command) => ({
  volume: 'rbdImage',
  async task(bench) {
    await bench.provide('largeFolios');
    const sample = await rateOf(VOLUME_BYTES / MIB, () => runLine(command(bench, 'rbd/copy')));
    await run('rbd', ['rm', '--no-progress', 'rbd/copy']);
    return sample;
  },
});

/** `command` gets the packed file and the new image. */
const unpack = (format, command) => ({
  volume: 'packedImages',
  async task({ programsFile }) {
    const path = `${programsFile}.${format}`;
    await run('dd', [`if=${path}`, 'of=/dev/null', 'bs=1M']);
    const sample = await rateOf(PACKED_BYTES / MIB, () => runLine(command(path, 'rbd:rbd/copy')));
    await run('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', programsFile, 'rbd:rbd/copy']);
    await run('rbd', ['rm', '--no-progress', 'rbd/copy']);
    return sample;
  },
});

function importers(format) {
  const convert = (...options) =>
    unpack(format, (path, image) => ['qemu-img', 'convert', '-f', format, '-O', 'raw', ...options, path, image]);
  return {
    [`${format} import: Blockgate`]: unpack(format, (path, image) => volCommand('clone', `${format}:${path}`, image)),
    [`${format} import: qemu-img`]: convert(),
    [`${format} import: qemu-img -m 16 -W`]: convert('-m', '16', '-W'),
    [`${format} import: qemu-img -m 16 -W -t none`]: convert('-m', '16', '-W', '-t', 'none'),
  };
}

/** Every clone reads all of its parent once, in an order of its own. `commands` gives each server's socket and line. */
const cloneServers = (commands) => ({
  volume: 'rbdClones',
  task: (bench) =>
    Cleanup.always(async (cleanup) => {
      const pids = [];
      const uris = [];
      for (const { socket, names, line } of commands(bench)) {
        rmSync(socket, { force: true });
        const server = await startServer(line, () => existsSync(socket));
        cleanup.add(() => server.stop());
        pids.push(server.pid);
        uris.push(...names.map((name) => `nbd+unix:///${name}?socket=${socket}`));
      }
      const fetchedBytes = () => pids.reduce((sum, pid) => sum + receivedBytes(pid), 0);
      const before = fetchedBytes();
      const once = ['--rw=randread', '--bs=64k', '--iodepth=4', '--norandommap=0', '--time_based=0'];
      const sample = await fio(once, 600, [], uris.map(nbdTarget));
      return { ...sample, parentFetches: (fetchedBytes() - before) / PARENT_BYTES };
    }),
});

/** `mount` resolves to the top of the tree. */
const treeReader = (mount) => ({
  volume: 'smallFiles',
  task: (bench) =>
    Cleanup.always(async (cleanup) => {
      const top = await mount(bench, cleanup);
      return rateOf(FOLDER_COUNT * FILES_PER_FOLDER, () => {
        for (let folder = 0; folder < FOLDER_COUNT; folder++)
          for (let file = 0; file < FILES_PER_FOLDER; file++) readFileSync(`${top}/${folder}/${file}`);
      });
    }),
});

const loopOverDaemon = (aio) =>
  treeReader(async ({ treeFile, mountFile, mountFolder }, cleanup) => {
    const daemon = await startServer(storageDaemonCommand(treeFile, mountFile, aio), () => isMounted(mountFile));
    cleanup.add(() => daemon.stop());
    await run('mount', ['-o', 'loop,ro', mountFile, mountFolder]);
    cleanup.add(() => run('umount', [mountFolder]));
    return mountFolder;
  });

export const TASK_CONTENDERS = {
  'download: Blockgate': download(({ image }, path) => [volCommand('download', `rbd:${image}`, path)]),
  'download: rbd export and a sync': download(({ image }, path) => [
    ['rbd', 'export', '--no-progress', image, path],
    ['sync', '--data', path],
  ]),
  'recovery: Blockgate': recovery('fiveOsds'),
  'recovery: with all shards': recovery('allOsds'),
  'upload: Blockgate': upload(({ file }, image) => volCommand('clone', file, `rbd:${image}`)),
  'upload: rbd import': upload(({ file }, image) => ['rbd', 'import', '--no-progress', file, image]),
  ...importers('qcow2'),
  ...importers('vmdk'),
  'clones: Blockgate': cloneServers(({ clones, socket }) => {
    const sources = clones.map((clone, name) => `${name}=rbd:${clone}`);
    const line = blockgateCommand('serve', ...sources, `--workers=${CLONE_WORKERS}`, `--socket=${socket}`);
    return [{ socket, names: [...clones.keys()], line }];
  }),
  'clones: a qemu-nbd each': cloneServers(({ clones, socket }) =>
    clones.map((clone, number) => {
      const line = ['qemu-nbd', '--persistent', '--format=raw', '--cache=none', '-k', socket + number, `rbd:${clone}`];
      return { socket: socket + number, names: [''], line };
    }),
  ),
  'tree: Blockgate': treeReader(async ({ treeFile, mountFolder }, cleanup) => {
    const top = join(mountFolder, 'disk');
    const server = await startServer(blockgateCommand('browse', treeFile, mountFolder), () => isMounted(top));
    cleanup.add(() => server.stop());
    return top;
  }),
  'tree: qemu-storage-daemon, threads': loopOverDaemon('threads'),
  'tree: qemu-storage-daemon, io_uring': loopOverDaemon('io_uring'),
};
