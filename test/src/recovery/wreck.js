/** A cluster of three OSDs that has lived a little, and died. */
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { attempt, blockgate, eventually, run } from '../../../scripts/lib/run.js';
import { ceph, exportImage, privateCluster, rbd } from '../../support/ceph.js';
import { Random } from '../../support/random.js';
import { changeImage, folderWith, imageInfo, objectName } from '../../support/recovery.js';
import { KIB, MIB, scratchFolder } from '../../support/scratch.js';

export const [IMAGE_BYTES, OBJECT_BYTES] = [4 * MIB, 256 * KIB];

function randomSteps(random, count) {
  return Array.from({ length: count }, () => {
    const [offset, length] = [
      random.below(IMAGE_BYTES - 600 * KIB),
      1 + random.below(random.pick([5 * KIB, 600 * KIB])),
    ];
    return random.chance(0.4) ? `discard ${offset} ${length}` : [offset, length];
  });
}

/**
 * `rbd` has three replicas, `ec` is k=2 m=1, `clay` has a code that Blockgate lacks, and `one` has a single replica.
 * `appending` is erasure-coded and allows no overwrites.
 * The images `coded` and `thin` were written while all OSDs were up, and `db` and `late` also after osd.2 had stopped.
 */
export async function wreckCluster(t, seed) {
  const cluster = await privateCluster(t, { osds: 3 });
  const options = { env: cluster.env };
  const random = new Random(seed);
  const admin = (...lines) => run('ceph', [], { ...options, input: `${lines.join('\n')}\n` });
  const change = (image, steps) => changeImage(t, image, steps, options);
  await admin(
    'osd set noout',
    ...['ec', 'clay'].flatMap((pool) => [
      `osd erasure-code-profile set ${pool} k=2 m=1 crush-failure-domain=osd ${pool === 'clay' ? 'plugin=clay' : ''}`,
      `osd pool create ${pool} 2 2 erasure ${pool}`,
      `osd pool set ${pool} allow_ec_overwrites true`,
      `osd pool set ${pool} min_size 2`,
    ]),
    'osd pool create torn 1 1 erasure ec',
    'osd pool set torn allow_ec_overwrites true',
    'osd pool create appending 1 1 erasure ec',
    'osd pool create one 6 6',
    'osd pool set one size 1 --yes-i-really-mean-it',
  );
  await rbd(['namespace', 'create', 'rbd/ns'], options);
  const dataPools = {
    db: 'rbd',
    gone: 'rbd',
    twin: 'rbd',
    'ns/twin': 'rbd',
    coded: 'ec',
    late: 'ec',
    odd: 'clay',
    thin: 'one',
    torn: 'torn',
  };
  for (const [name, dataPool] of Object.entries(dataPools)) {
    await rbd(['create', '--size=4M', '--object-size=256K', `--data-pool=${dataPool}`, `rbd/${name}`], options);
    if (!name.includes('twin'))
      await change(`rbd/${name}`, [[0, ['gone', 'odd'].includes(name) ? 5 : IMAGE_BYTES - OBJECT_BYTES]]);
  }
  // Kubernetes sets such keys, and the kernel cannot list them in the tool's mount.
  await rbd(['image-meta', 'set', 'rbd/db', 'csi.storage.k8s.io/pv/name', 'pv'], options);
  for (const image of ['rbd/db', 'rbd/coded']) {
    await change(image, randomSteps(random, 10));
    await rbd(['snap', 'create', `${image}@s`], options);
    await change(image, randomSteps(random, 20));
  }
  await blockgate(['vol', 'clone', 'rbd:rbd/coded@s', 'rbd:rbd/child'], options);
  await change('rbd/child', randomSteps(random, 5));
  const exported = {};
  const remember = async (...names) => {
    for (const name of names) exported[name] = await exportImage(`rbd/${name}`, options);
  };
  await remember('torn', 'thin', 'coded', 'coded@s', 'child');

  await cluster.stopOsd(2);
  await ceph(['osd', 'down', 2], options);
  await change('rbd/db', [[0, 5], 'discard 1M 1M', ...randomSteps(random, 20)]);
  await rbd(['snap', 'create', 'rbd/db@t'], options);
  await change('rbd/db', randomSteps(random, 10));
  await change('rbd/late', [[OBJECT_BYTES, 5], 'discard 2M 256K']);
  await rbd(['rm', '--no-progress', 'rbd/gone'], options);
  await remember('db', 'db@s', 'db@t', 'late');
  const prefixes = {};
  for (const name of ['db', 'coded', 'torn', 'child'])
    prefixes[name] = (await imageInfo(`rbd/${name}`, options)).prefix;

  const paths = {
    0: join(cluster.folder, 'osd'),
    1: join(cluster.folder, 'osd.1'),
    stale: join(cluster.folder, 'stale'),
  };
  paths.recovering = join(cluster.folder, 'osd.2');
  await run('cp', ['-a', '--sparse=always', paths.recovering, paths.stale]);
  // Back in the cluster it learns what it has missed, and is kept from fetching any of that.
  await ceph(['osd', 'set', 'norecover'], options);
  await cluster.startOsd(2);
  await eventually('osd.2 to be up', async () => (await cluster.osdsUp())[2]);
  // A group takes a write only once all its members have its log.
  for (const name of 'abcdefghijklmnopqrstuvwxyz') await run('rados', ['-p', 'rbd', 'create', name], options);

  const [primary, ...others] = JSON.parse(await ceph(['osd', 'map', 'torn', 'any', '--format=json'], options)).acting;
  /** Kills all OSDs while several changes to `torn` have reached only its primary. Whole stripes need nothing of the others. */
  async function crash() {
    const stripe = join(folderWith(t, { stripe: Buffer.alloc(8 * KIB, 1) }), 'stripe');
    const object = (number) => objectName(prefixes.torn, number);
    await run('rados', ['-p', 'torn', 'put', 'ready', stripe], options);
    await Promise.all(others.map((id) => cluster.freezeOsd(id)));
    const changes = [
      ['put', object(0), stripe, '--offset', 8 * KIB],
      ['put', object(0), stripe, '--offset', 64 * KIB],
      ['rm', object(1)],
      ['truncate', object(2), 16 * KIB],
      ['put', object(3), stripe],
      ['append', object(4), stripe],
      ['put', object(15), stripe],
    ];
    await Promise.all(
      changes.map((each) => attempt('rados', ['--rados_osd_op_timeout=3', '-p', 'torn', ...each], options)),
    );
    await Promise.all([0, 1, 2].map((id) => cluster.killOsd(id)));
  }

  /** A new folder with links to these of `paths`. */
  const folderOf = (during, ...names) => {
    const folder = join(scratchFolder(during), 'osds');
    mkdirSync(folder);
    for (const name of names) symlinkSync(paths[name], join(folder, String(name)));
    return folder;
  };
  const tornNames = [primary, others[0]].map((id) => (id === 2 ? 'recovering' : id));
  return { env: cluster.env, exported, prefixes, paths, folderOf, crash, tornNames };
}
