import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { attempt, ROOT, run } from '../../scripts/lib/run.js';
import { defer, scratchFolder } from './scratch.js';

// Tests never fall back on the host's own cluster.
process.env.CEPH_CONF = process.env.BLOCKGATE_TEST_CEPH_CONF ?? '/nonexistent/ceph.conf';
delete process.env.CEPH_ARGS;

export const uniqueName = (stem) => `${stem}-${randomBytes(4).toString('hex')}`;

export const rbd = (args, options) => run('rbd', args, options);
export const ceph = (args, options) => run('ceph', args, options);

/** Removes an image, with its snapshots, when the test ends. One that a killed gateway still holds stays. */
export function removeLater(t, image, options) {
  defer(t, async () => {
    const snapshots = await attempt('rbd', ['snap', 'ls', '--format=json', image], options);
    for (const { name, protected: isProtected } of JSON.parse(snapshots.stdout || '[]')) {
      if (isProtected === 'true') await attempt('rbd', ['snap', 'unprotect', `${image}@${name}`], options);
    }
    if (snapshots.stdout.includes('name'))
      await attempt('rbd', ['snap', 'purge', image], { ...options, timeout: 10_000 });
    await attempt('rbd', ['rm', image], { ...options, timeout: 10_000 });
  });
}

/** Creates an image in the shared pool, and resolves to POOL/IMAGE. */
export async function createImage(t, size, createArgs = [], options = {}) {
  const image = `rbd/${uniqueName('image')}`;
  await rbd(['create', '--size', size, ...createArgs, image], options);
  removeLater(t, image, options);
  return image;
}

export async function cloneImage(t, parent, snapshot, cloneArgs = []) {
  const clone = `rbd/${uniqueName('clone')}`;
  await rbd(['snap', 'create', `${parent}@${snapshot}`]);
  await rbd(['clone', '--rbd-default-clone-format=2', ...cloneArgs, `${parent}@${snapshot}`, clone]);
  removeLater(t, clone);
  return clone;
}

export const exportImage = (image, options) =>
  rbd(['export', '--no-progress', image, '-'], { ...options, encoding: 'buffer' });

/**
 * A BlueStore cluster for a test that stops or fills it. Pass `{ env }` to whatever should use it. With three
 * `osds` it keeps three copies and works on two. `settings` go into its ceph.conf.
 */
export async function privateCluster(t, { withManager = false, osds = 1, settings = {} } = {}) {
  const folder = scratchFolder(t);
  const env = { CEPH_CONF: join(folder, 'ceph.conf') };
  const control = (action, osdId = 0) =>
    run('bash', [join(ROOT, 'scripts/ceph-cluster.sh'), action, folder], {
      env: {
        CEPH_STORE: 'bluestore',
        CEPH_MANAGER: withManager ? '1' : '',
        CEPH_OSDS: osds,
        CEPH_OSD_ID: osdId,
        CEPH_SETTINGS: Object.entries(settings)
          .map(([name, value]) => `${name} = ${value}`)
          .join('\n'),
      },
    });
  defer(t, () => control('stop'));
  await control('start');
  return {
    folder,
    env,
    stopOsd: (id) => control('stop-osd', id),
    killOsd: (id) => control('kill-osd', id),
    startOsd: (id) => control('start-osd', id),
    /** It is thawed at the latest when the test `during` ends, ahead of the clean-up of what that has made so far. */
    freezeOsd(id, during = t) {
      defer(during, () => control('thaw-osd', id));
      return control('freeze-osd', id);
    },
    thawOsd: (id) => control('thaw-osd', id),
    /** Resolves to the monitor's view: whether each OSD is up, by its number. */
    async osdsUp() {
      return JSON.parse(await ceph(['osd', 'dump', '--format=json'], { env })).osds.map(({ up }) => up === 1);
    },
  };
}
