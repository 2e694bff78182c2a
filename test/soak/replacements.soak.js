import assert from 'node:assert/strict';
import { test } from 'node:test';
import { BLOCKGATE } from '../../scripts/lib/run.js';
import { bootGuest } from '../clients/kernel/guest-shell.js';
import { rideOutReplacements } from '../clients/kernel/replacements.js';
import { needsGuest } from '../support/guest.js';
import { needsFuse } from '../support/mount.js';
import { needsCeph } from '../support/needs.js';
import { replaceUnderLoad } from '../support/replacements.js';

const REPLACEMENTS = { off: 20, writethrough: 30, writeback: 50 };
const GUEST_TIMEOUT_S = 3600;

for (const [mode, rounds] of Object.entries(REPLACEMENTS)) {
  test(`${mode}: ${rounds} replacements on real Ceph`, { ...needsCeph(), ...needsFuse() }, (t) =>
    replaceUnderLoad(t, mode, { rounds, killEvery: 4 }),
  );
}

test('ext4 on nbd-client, through ten replacements', needsGuest(), async (t) =>
  rideOutReplacements(t, await bootGuest(t, 1, { GUEST_TIMEOUT_S }), 10),
);

test('`blockgate replace` under the unit that is shipped', needsGuest(), async (t) => {
  const guest = await bootGuest(t, 1, { GUEST_TIMEOUT_S, GUEST_SYSTEMD: 1 });
  // The kernel sets up no device that udev has open.
  await guest.run('eventually systemctl -q is-active basic.target; udevadm settle');
  await guest.run(`
      ln -sf ${BLOCKGATE} /usr/local/sbin/blockgate; ln -sf ${process.execPath} /usr/local/sbin/node
      cp packaging/blockgate.{service,socket} /run/systemd/system/
      mkdir -p /etc/blockgate /run/systemd/system/blockgate.service.d
      # The checkout may be in a folder that the unit hides.
      printf '[Service]\\nPrivateTmp=no\\nProtectHome=no\\n' >/run/systemd/system/blockgate.service.d/checkout.conf
      vgcreate -q vg /dev/vda; lvcreate -q --thinpool pool --size 64M vg; lvcreate -q --thin -V 32M --name thin vg/pool
      echo 'exports: {disk: "lvm:vg/thin"}' >/etc/blockgate/blockgate.yaml
      systemctl daemon-reload; systemctl start blockgate.socket blockgate.service
      nbd-client 127.0.0.1 /dev/nbd6 -N disk; echo before | dd of=/dev/nbd6 conv=fsync status=none`);
  const show = (property) => guest.run(`systemctl show --value -p ${property} blockgate.service`);
  const outsider = 'blockgate serve --replace --config /etc/blockgate/blockgate.yaml';
  await assert.rejects(guest.run(outsider), /Use `blockgate replace`/);
  for (let round = 0; round < 2; round++) {
    const oldPid = await show('MainPID');
    const output = await guest.run(`blockgate replace; eventually test ! -e /proc/${oldPid}`);
    assert.equal(output, `Process ${await show('MainPID')} has taken over from process ${oldPid}.`);
  }
  await guest.run('systemctl reload blockgate.service');
  assert.deepEqual([await show('ActiveState'), await show('NRestarts')], ['active', '0']);
  assert.equal(await guest.run('dd if=/dev/nbd6 iflag=direct count=1 status=none | head -c 6'), 'before');
  await guest.run('nbd-client -d /dev/nbd6; systemctl stop blockgate.socket blockgate.service');
  assert.equal(await show('Result'), 'success');
});
