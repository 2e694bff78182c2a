import { copyFileSync, mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../lib/ports.js';
import { ROOT, run } from '../lib/run.js';
import { createAuthority } from '../lib/tls.js';

/** A 1 GiB file of random bytes, an RBD image of the same in a cluster of its own, and certificates. */
export async function setUp(parentFolder, cleanup) {
  const folder = mkdtempSync(join(parentFolder, 'blockgate-bench-'));
  cleanup.add(() => run('rm', ['-rf', '--one-file-system', folder]));
  const [file, mountFolder, mountFile, clientFolder, cluster] = [
    'disk.img',
    'mount',
    'mount.img',
    '.pki/libnbd',
    'ceph',
  ].map((name) => join(folder, name));
  await run('dd', ['if=/dev/urandom', `of=${file}`, 'bs=1M', 'count=1024', 'conv=fsync']);
  for (const each of [mountFolder, clientFolder]) mkdirSync(each, { recursive: true });
  writeFileSync(mountFile, '');
  const certificates = await (await createAuthority(join(folder, 'authority'))).server();
  copyFileSync(join(certificates, 'ca-cert.pem'), join(clientFolder, 'ca-cert.pem'));

  const control = (action) =>
    run('bash', [join(ROOT, 'scripts/ceph-cluster.sh'), action, cluster], { env: { CEPH_STORE: 'memstore' } });
  cleanup.add(() => control('stop'));
  await control('start');
  Object.assign(process.env, {
    CEPH_CONF: join(cluster, 'ceph.conf'),
    CEPH_ARGS: '',
    BLOCKGATE_STATE_DIR: join(folder, 'state'),
  });
  const image = 'rbd/bench';

  /**
   * Gives each contender the same start. Direct I/O empties the kernel's cache of the file, and small writes
   * splinter the in-memory OSD's objects, which slows down every later request to them.
   */
  async function levelFor(contenderName) {
    if (contenderName.includes('RBD')) {
      if ((await run('rbd', ['ls'])).includes('bench')) await run('rbd', ['rm', '--no-progress', image]);
      await run('rbd', ['import', '--no-progress', file, image]);
    } else {
      await run('dd', [
        `if=${file}`,
        'of=/dev/null',
        'bs=1M',
        ...(contenderName.startsWith('direct') ? ['iflag=nocache', 'count=0'] : []),
      ]);
    }
  }
  return {
    folder,
    file,
    image,
    certificates,
    mountFolder,
    mountFile,
    socket: join(folder, 'nbd.sock'),
    port: await freePort(),
    levelFor,
  };
}
