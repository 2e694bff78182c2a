/** The volumes that contenders work on. Each is made when it is first wanted, and gives every contender the same start. */
import { appendFileSync, closeSync, mkdirSync, openSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, run } from '../lib/run.js';
import { KIB, MIB } from '../lib/sizes.js';
import { formatLuks } from './large-images.js';

export const VOLUME_BYTES = 1024 * MIB;
export const [CLONE_COUNT, PARENT_BYTES] = [12, 256 * MIB];
export const PACKED_BYTES = 512 * MIB;
export const [FOLDER_COUNT, FILES_PER_FOLDER] = [100, 100];

const CLUSTERS = {
  memory: { CEPH_STORE: 'memstore', CEPH_OSDS: '1' },
  replicated: { CEPH_STORE: 'bluestore', CEPH_OSDS: '3' },
  coded: { CEPH_STORE: 'bluestore', CEPH_OSDS: '6' },
};

const dd = (from, to, ...options) => run('dd', [`if=${from}`, `of=${to}`, ...options]);
const rbd = (...args) => run('rbd', args);

export class Volumes {
  image = 'rbd/bench';
  clones = Array.from({ length: CLONE_COUNT }, (_, number) => `rbd/clone${number}`);
  #made = new Map();
  #stopCluster = async () => {};
  #clusterName;
  #imageState = 'absent';

  constructor(folder, cleanup) {
    Object.assign(this, { folder, cleanup });
    this.file = join(folder, 'disk.img');
    this.vmFile = join(folder, 'vm.img');
    this.treeFile = join(folder, 'tree.img');
    [this.qcow2File, this.luksFile, this.keyFile] = ['disk.qcow2', 'disk.luks', 'key'].map((name) =>
      join(folder, name),
    );
    this.programsFile = join(folder, 'programs.img');
    cleanup.add(() => this.#stopCluster());
  }

  #once(name, make) {
    if (!this.#made.has(name)) this.#made.set(name, make());
    return this.#made.get(name);
  }

  /** One runs at a time, since even an idle one takes its share of the cores. */
  async useCluster(name) {
    if (this.#clusterName === name) return;
    await this.#stopCluster();
    const folder = join(this.folder, `ceph-${name}`);
    const control = (action) =>
      run('bash', [join(ROOT, 'scripts/ceph-cluster.sh'), action, folder], { env: CLUSTERS[name] });
    this.#stopCluster = () => control('stop');
    this.#clusterName = name;
    this.#imageState = 'absent';
    await control('start');
    Object.assign(process.env, { CEPH_CONF: join(folder, 'ceph.conf'), CEPH_ARGS: '' });
  }

  /** Call it before a contender starts. `kind` names one of the methods below. */
  async provide(kind) {
    await this.#once('file', () => dd('/dev/urandom', this.file, 'bs=1M', `count=${VOLUME_BYTES / MIB}`, 'conv=fsync'));
    await this[kind]();
  }

  /** Call it after a contender that has written. */
  async settle(kind) {
    const paths = { largeFolios: this.file, uncached: this.file, smallFolios: this.vmFile, blockDevice: this.device };
    const path = { ...paths, luks: this.luksFile }[kind];
    if (path !== undefined) await run('sync', ['--data', path]);
    // Small writes splinter the in-memory OSD's objects, which slows down every later request to them.
    if (kind === 'rbdImage') this.#imageState = 'splintered';
  }

  largeFolios() {
    return dd(this.file, '/dev/null', 'bs=1M');
  }

  uncached() {
    return dd(this.file, '/dev/null', 'iflag=nocache', 'count=0');
  }

  /** The kernel caches a file in pieces as large as the writes that made it, and a VM's are small. */
  #fillWithSmallWrites(path) {
    return dd(this.file, path, 'bs=4k', 'conv=notrunc,fsync');
  }

  /** Anew each time, since a host may drop what is not in use. */
  smallFolios() {
    return this.#fillWithSmallWrites(this.vmFile);
  }

  async blockDevice() {
    await this.#once('device', async () => {
      const backing = join(this.folder, 'device.img');
      await dd(this.file, backing, 'bs=1M', 'oflag=direct');
      this.device = (await run('losetup', ['--find', '--show', '--direct-io=on', backing])).trim();
      this.cleanup.add(() => run('losetup', ['--detach', this.device]));
      // The kernel drops a device's cache when its last user leaves.
      const fd = openSync(this.device, 'r');
      this.cleanup.add(() => closeSync(fd));
    });
    await this.#fillWithSmallWrites(this.device);
  }

  async qcow2() {
    await this.#once('qcow2', () =>
      run('qemu-img', ['convert', '-t', 'writeback', '-O', 'qcow2', this.file, this.qcow2File]),
    );
    await dd(this.qcow2File, '/dev/null', 'bs=1M');
  }

  /** Random bytes are as good as any cipher text. */
  async luks() {
    await this.#once('luks', async () => {
      await formatLuks(this.luksFile, this.keyFile, VOLUME_BYTES);
      await dd(this.file, this.luksFile, 'bs=1M', 'seek=2', 'conv=notrunc,fsync');
    });
    await dd(this.luksFile, '/dev/null', 'bs=1M');
  }

  /** Compressed images of copies of Node's executable, which packs about as well as a system disk. */
  async packedImages() {
    await this.useCluster('memory');
    await this.#once('packed', async () => {
      const { programsFile } = this;
      const program = readFileSync(process.execPath);
      for (let at = 0; at < PACKED_BYTES; at += program.length)
        appendFileSync(programsFile, program.subarray(0, PACKED_BYTES - at));
      const pack = (format, ...options) =>
        run('qemu-img', [
          'convert',
          '-t',
          'writeback',
          '-f',
          'raw',
          '-O',
          format,
          ...options,
          programsFile,
          `${programsFile}.${format}`,
        ]);
      await Promise.all([pack('qcow2', '-c'), pack('vmdk', '-o', 'subformat=streamOptimized')]);
    });
  }

  async rbdImage() {
    await this.useCluster('memory');
    if (this.#imageState === 'splintered') await rbd('rm', '--no-progress', this.image);
    if (this.#imageState !== 'fresh') await this.#import();
  }

  async replicatedImage() {
    await this.useCluster('replicated');
    if (this.#imageState === 'absent') await this.#import();
  }

  async #import() {
    await rbd('import', '--no-progress', this.file, this.image);
    this.#imageState = 'fresh';
  }

  async rbdClones() {
    await this.useCluster('memory');
    await this.#once('clones', async () => {
      const path = join(this.folder, 'golden.img');
      await dd(this.file, path, 'bs=1M', `count=${PARENT_BYTES / MIB}`);
      await rbd('import', '--no-progress', path, 'rbd/golden');
      await rbd('snap', 'create', 'rbd/golden@base');
      for (const clone of this.clones) await rbd('clone', '--rbd-default-clone-format=2', 'rbd/golden@base', clone);
    });
  }

  /** Six stopped OSDs with the image under k=4 m=2. One placement group, so that every object lacks the same data shard. */
  async deadCluster() {
    await this.#once('dead', async () => {
      await this.useCluster('coded');
      const ceph = (line) => run('ceph', line.split(' '));
      await ceph('osd erasure-code-profile set coded k=4 m=2 crush-failure-domain=osd');
      await ceph('osd pool create coded 1 1 erasure coded');
      await ceph('osd pool set coded allow_ec_overwrites true');
      await rbd('import', '--no-progress', '--data-pool=coded', this.file, this.image);
      const { acting } = JSON.parse(await ceph('osd map coded any --format=json'));
      await this.#stopCluster();
      for (const [name, osds] of Object.entries({ allOsds: acting, fiveOsds: acting.slice(1) })) {
        mkdirSync(join(this.folder, name));
        for (const id of osds)
          symlinkSync(
            join(this.folder, 'ceph-coded', id === 0 ? 'osd' : `osd.${id}`),
            join(this.folder, name, String(id)),
          );
      }
    });
  }

  /** An ext4 image of files from 1 to 16 KiB, in the kernel's cache. */
  async smallFiles() {
    await this.#once('tree', async () => {
      const top = join(this.folder, 'tree');
      const bytes = readFileSync(process.execPath).subarray(0, 16 * KIB);
      for (let folder = 0; folder < FOLDER_COUNT; folder++) {
        mkdirSync(join(top, String(folder)), { recursive: true });
        for (let file = 0; file < FILES_PER_FOLDER; file++)
          writeFileSync(join(top, String(folder), String(file)), bytes.subarray(0, (1 + (file % 16)) * KIB));
      }
      await run('mkfs.ext4', ['-q', '-d', top, this.treeFile, '256M']);
      await run('rm', ['-r', top]);
    });
  }
}
