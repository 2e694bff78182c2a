/** What needs the kernel's NBD driver, or a network that can be cut. The guest has none that leads anywhere. */
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { createAuthority } from '../../../scripts/lib/tls.js';
import { needsGuest, runInGuest } from '../../support/guest.js';
import { MIB, seededBytes } from '../../support/scratch.js';
import { folderWithDisks } from '../../support/service.js';

const CONFIG = `
listen: 0.0.0.0:10809
http: 0.0.0.0:9809
http-allow: 198.51.100.0/24
tls: on
tls-certificates: ca/server
tls-verify-peer: true
dead-peer-timeout: 6
workers: 1
exports:
  secure: {source: a.img, allow: id=alice}
  single: {source: b.img, allow: [192.0.2.0/24, 127.0.0.1], single-writer: true}
`;

const SCRIPT = String.raw`
eventually() { for _ in $(seq 600); do "$@" && return; sleep 0.5; done; return 1; }
remote() { ip netns exec remote "$@"; }
modprobe veth
ip netns add remote
ip link add near type veth peer name far netns remote
ip address add 192.0.2.1/24 dev near
ip link set near up
remote ip address add 192.0.2.2/24 dev far
remote ip link set far up

node "$blockgate" serve --config c.yaml 2>log &
gateway=$!
trap 'cat log' EXIT
eventually grep -qs '"ready"' log

attach() {
  nbd-client localhost /dev/nbd0 -N secure -cacertfile ca/ca-cert.pem \
    -certfile "ca/client-$1/client-cert.pem" -keyfile "ca/client-$1/client-key.pem"
}
attach bob || echo 'RESULT bob is refused'
nbd-client localhost /dev/nbd0 -N secure || echo 'RESULT plaintext is refused'
attach alice
dd if=pattern of=/dev/nbd0 bs=256k oflag=direct conv=fsync
dd if=/dev/nbd0 bs=256k count=4 iflag=direct | cmp - pattern
cmp -n 1M a.img pattern && echo 'RESULT alice wrote through the kernel'
nbd-client -d /dev/nbd0

remote bash -c 'exec 3<>/dev/tcp/192.0.2.1/9809; printf "GET /status HTTP/1.0\r\n\r\n" >&3; head -n 1 <&3' |
  sed 's/^/RESULT /; s/\r//'

ip netns exec remote qemu-io -f raw -c 'sleep 600000' nbd://192.0.2.1/single &
writer=$!
eventually grep -q '192.0.2.2.*client connected' log
nbdinfo --size nbd://127.0.0.1/single || echo 'RESULT a second writer is refused'
remote ip link set far down
eventually nbdinfo --size nbd://127.0.0.1/single && echo 'RESULT the slot of a vanished writer is freed'
kill "$writer" "$gateway"
wait "$gateway"
`;

test(
  'nbd-client uses certificates, HTTP refuses other networks, and a vanished writer frees its slot',
  needsGuest(),
  async (t) => {
    const folder = folderWithDisks(t, ['a', 'b']);
    const authority = await createAuthority(join(folder, 'ca'));
    await Promise.all([authority.server(), authority.client('alice'), authority.client('bob')]);
    writeFileSync(join(folder, 'c.yaml'), CONFIG);
    writeFileSync(join(folder, 'pattern'), seededBytes('guest', MIB));
    const output = await runInGuest(`blockgate=$PWD/bin/blockgate.cjs\ncd '${folder}'\n${SCRIPT}`);
    const expected = [
      'bob is refused',
      'plaintext is refused',
      'alice wrote through the kernel',
      'HTTP/1.1 403 Forbidden',
      'a second writer is refused',
      'the slot of a vanished writer is freed',
    ];
    assert.deepEqual(output.match(/(?<=RESULT ).*/g), expected, output);
  },
);
