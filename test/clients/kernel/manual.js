/** Follows the steps of docs/attach.md as they are written there. The gateways run on the host, and `app` is the guest. */
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BLOCKGATE, ROOT, run } from '../../../scripts/lib/run.js';
import { removeLater, uniqueName } from '../../support/ceph.js';
import { startBlockgate } from '../../support/gateway.js';
import { scratchFolder } from '../../support/scratch.js';

const UNIT = 'blockgate-attach@nbd0.service';

/** Its code blocks, with a smaller image of another name. */
function stepsOfManual(image) {
  const page = readFileSync(join(ROOT, 'docs/attach.md'), 'utf8');
  const section = page.slice(page.indexOf('## From two gateways'), page.indexOf('## Flags'));
  const adapt = (text) => text.replaceAll('rbd/data', image).replace(/(\d)0G/, (_, digit) => `${digit}00M`);
  return [...section.matchAll(/^```\w*\n(.*?)^```/gms)].map(([, text]) => adapt(text));
}

export async function followManual(t, guest) {
  const [folder, image] = [scratchFolder(t), `rbd/${uniqueName('data')}`];
  const [create, config, targets, start, fstabLine, mount, grow] = stepsOfManual(image);
  const onGateway = (script) =>
    run('bash', ['-ec', `blockgate() { node "$0" "$@"; }\n${script}`, BLOCKGATE], { cwd: folder });
  await onGateway(create);
  removeLater(t, image);
  const gateways = [];
  for (const { port } of guest.doors) {
    const file = join(folder, `${port}.yaml`);
    writeFileSync(file, config.replace('0.0.0.0:10809', `127.0.0.1:${port}`).replace('/etc/blockgate', folder));
    gateways.push(
      await startBlockgate(t, ['serve', '--config', file], { env: { BLOCKGATE_STATE_DIR: scratchFolder(t) } }),
    );
  }

  const putFile = (path, text) => guest.run(`mkdir -p "$(dirname ${path})"; cat >${path} <<'TEXT'\n${text}TEXT`);
  await putFile('/etc/hosts', guest.doors.map(({ address }, index) => `${address} gw${index + 1}\n`).join(''));
  await putFile('/etc/blockgate/keys.psk', readFileSync(join(folder, 'keys.psk'), 'utf8'));
  await putFile('/etc/blockgate/attach/nbd0.conf', targets);
  await guest.run(`ln -sf ${BLOCKGATE} /usr/local/sbin/blockgate; ln -sf ${process.execPath} /usr/local/sbin/node`);
  await guest.run(start);
  await putFile('/etc/fstab', fstabLine);
  assert.match(await guest.run(mount), /^\/dev\/nbd0 +connected .*gw1/m);

  const append = (line) => guest.run(`echo ${line} >>/srv/data/file; sync /srv/data/file`);
  const mountState = () => guest.run('systemctl show -p ActiveEnterTimestampMonotonic -p ActiveState srv-data.mount');
  const before = await mountState();
  gateways[1].child.kill('SIGUSR2');
  await gateways[1].waitForLog(/took over/);
  await append('failover');
  assert.match(await guest.run('blockgate status'), /^\/dev\/nbd0 +connected .*gw2/m);
  const [resize, growFilesystem] = grow.split('\n');
  await onGateway(resize);
  await guest.run(`eventually holds /sys/block/nbd0/size ${200 * 2048}; ${growFilesystem}`);
  await guest.run(`systemctl kill --signal KILL ${UNIT}`);
  await append('killed');
  await guest.run(`systemctl restart ${UNIT}`);
  await append('restarted');
  assert.equal(await mountState(), before);

  // As at a shutdown and a boot, the order is systemd's.
  await guest.run(`systemctl stop ${UNIT} srv-data.mount; eventually test ! -e /sys/block/nbd0/pid`);
  assert.equal(await guest.run('systemctl start srv-data.mount; cat /srv/data/file'), 'failover\nkilled\nrestarted');
  // Left enabled, it would start for whatever gets /dev/nbd0 next.
  await guest.run(`systemctl stop ${UNIT} srv-data.mount; systemctl disable ${UNIT}`);
}
