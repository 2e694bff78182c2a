import assert from 'node:assert/strict';
import { test } from 'node:test';
import { attemptBlockgate, blockgate, eventually } from '../../scripts/lib/run.js';
import { ceph, privateCluster, rbd } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { NbdClient } from '../support/nbd-client.js';
import { needsCeph } from '../support/needs.js';
import { page, textAt } from '../support/pages.js';
import { scratchFolder } from '../support/scratch.js';

const POOL_OBJECTS = ['rbd_directory', 'rbd_info', 'rbd_trash', 'rbd_mirroring', 'rbd_children'];
/** Only to end a command that hangs: none takes a third of it. */
const HANG_MS = 180_000;

/** A pool whose only placement group on osd.1 holds the header of one image, and nothing of the image `good`. */
async function poolWithOneGroupApart(env) {
  const command = (line) => ceph(line.split(' '), { env });
  const mapOf = async (object) => JSON.parse(await command(`osd map apart ${object} --format=json`));
  const make = async (name) => {
    await rbd(['import', '--no-progress', '-', `apart/${name}`], { env, input: page(name) });
    return JSON.parse(await rbd(['info', '--format=json', `apart/${name}`], { env })).id;
  };
  await Promise.all(
    ['set-require-min-compat-client luminous', 'set nodown', 'crush reweight osd.0 99'].map((each) =>
      command(`osd ${each}`),
    ),
  );
  await Promise.all([1, 2].map((id) => command(`osd crush reweight osd.${id} 0.0001`)));
  await command('osd pool create apart 32');
  await command('osd pool set apart size 1 --yes-i-really-mean-it');
  const id = await make('good');
  const needed = [
    ...POOL_OBJECTS,
    'rbd_id.good',
    `rbd_header.${id}`,
    `rbd_object_map.${id}`,
    `rbd_data.${id}.${'0'.repeat(16)}`,
  ];
  const neededGroups = (await Promise.all(needed.map(mapOf))).map(({ pgid }) => pgid);
  for (let count = 0; ; count++) {
    const sick = `sick${count}`;
    const header = `rbd_header.${await make(sick)}`;
    const { pgid } = await mapOf(header);
    if (neededGroups.includes(pgid)) continue;
    await command(`osd pg-upmap ${pgid} 1`);
    await eventually('the group to move', async () => (await mapOf(header)).acting_primary === 1);
    await rbd(['info', `apart/${sick}`], { env });
    return sick;
  }
}

test('a stalled cluster', needsCeph(), async (t) => {
  const cluster = await privateCluster(t, { osds: 3 });
  const { env } = cluster;
  const sick = await poolWithOneGroupApart(env);
  const good = 'rbd:apart/good';
  await rbd(['snap', 'create', 'apart/good@s'], { env });

  async function assertGivesUp(line, subject) {
    const { status, stderr } = await attemptBlockgate(line.split(' '), {
      env,
      timeout: HANG_MS,
      killSignal: 'SIGKILL',
    });
    assert.equal(status, 1, `${line}: ${stderr}`);
    assert.match(stderr, new RegExp(`${subject}.*(does not answer|timed out)`), line);
  }

  await t.test('one placement group holds up only the image that needs it', async (t) => {
    await cluster.freezeOsd(1, t);
    const failing = assertGivesUp(`vol info rbd:apart/${sick}`, sick);
    const listing = blockgate(['vol', 'list', 'rbd:apart/', '--json'], { env });
    // Fewer threads than clients.
    const gateway = await serve(t, ['rbd:apart/'], { env: { ...env, UV_THREADPOOL_SIZE: '32' } });
    const crowd = Array.from({ length: 40 }, () =>
      assert.rejects(NbdClient.open(t, gateway.socket, { name: sick }), /does not answer/),
    );
    const client = await NbdClient.open(t, gateway.socket, { name: 'good' });
    assert.equal(await textAt(client), 'good');
    await client.write(0, page('good'));
    await Promise.all([failing, ...crowd]);
    const problemOf = async (name) => JSON.parse(await listing).find((volume) => volume.name === name).problem;
    assert.equal(await problemOf('good'), undefined);
    assert.match(await problemOf(sick), /does not answer/);
    await gateway.stop();
  });

  await t.test('every kind of command gives up on a frozen OSD, and names what it waited for', async (t) => {
    const folder = scratchFolder(t);
    const running = await serve(t, [good], { env });
    await cluster.freezeOsd(0, t);
    const stopped = running.kill('SIGTERM');
    await Promise.all([
      ...[
        `serve ${good} --socket ${folder}/a`,
        `serve ${good}@s --standby --socket ${folder}/b`,
        `vol download ${good}@s ${folder}/copy`,
        `vol resize ${good} 2M`,
        `vol delete ${good} --yes`,
        `snap create ${good}@t`,
        `snap diff ${good}@s --from s`,
        `vol create ${good}2 1M`,
      ].map((line) => assertGivesUp(line, 'good')),
      assertGivesUp('vol list rbd:apart/', 'rbd:apart/'),
    ]);
    assert.equal(await stopped, 1);
    assert.match(running.log, /rbd:apart\/good.*does not answer/);
  });
});
