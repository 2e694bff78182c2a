import assert from 'node:assert/strict';
import { test } from 'node:test';
import { needsGuest, runInGuest } from '../support/guest.js';

const SCRIPT = `
start_gateway() {
  : >/run/log
  node bin/blockgate.cjs serve disk=/var/tmp/disk 2>/run/log &
  gateway=$!
  until grep -q '"ready"' /run/log; do kill -0 $gateway; sleep 0.2; done
}
fill() {
  for number in $(seq $1 $2); do head -c 700k /dev/urandom | tee /mnt/$number | md5sum | sed "s|-|/mnt/$number|" >>/run/sums; done
}
check_and_detach() {
  umount /mnt
  e2fsck -fn /dev/nbd0 >/dev/null 2>&1
  nbd-client -d /dev/nbd0 >/dev/null
  e2fsck -fn /var/tmp/disk >/dev/null 2>&1
  mount -o loop,ro /var/tmp/disk /mnt && md5sum --quiet --check /run/sums && umount /mnt
  echo "$1: $(wc -l </run/sums) files are intact"
}
truncate --size 256M /var/tmp/disk
start_gateway

nbd-client 127.0.0.1 /dev/nbd0 -N disk -C 2 >/dev/null
mkfs.ext4 -q /dev/nbd0
mount /dev/nbd0 /mnt
fill 1 30
fstrim /mnt
echo "connections: $(grep -c 'client connected' /run/log)"
check_and_detach attached

nbd-client 127.0.0.1 /dev/nbd0 -N disk -timeout 20 >/dev/null
exec 3> >(node test/clients/reconnect-kernel.js >/run/reconnector)
until [[ -s /run/reconnector ]]; do sleep 0.2; done
mount -o sync /dev/nbd0 /mnt
fill 31 45 &
filler=$!
until [[ -e /mnt/33 ]]; do sleep 0.1; done
kill -TERM $gateway && wait $gateway
start_gateway
kill -0 $filler
echo >&3
wait $filler
echo "reconnections: $(grep -c 'client connected' /run/log)"
check_and_detach restarted
echo "ext4 errors: $(dmesg | grep -c 'EXT4-fs error' || true)"
`;

test(
  "ext4 on the kernel's client, with two connections and across a restart of the gateway",
  needsGuest(),
  async () => {
    const output = await runInGuest(SCRIPT);
    for (const line of [
      'connections: 2',
      'attached: 30 files are intact',
      'reconnections: 1',
      'restarted: 45 files are intact',
      'ext4 errors: 0',
    ]) {
      assert.ok(output.split('\n').includes(line), `${line}\n${output}`);
    }
  },
);
