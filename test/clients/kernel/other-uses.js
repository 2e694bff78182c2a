/** `attach` on the real kernel, apart from failover between gateways. Each takes the test and the guest. */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { truncateSync } from 'node:fs';
import { startBlockgate } from '../../support/gateway.js';
import { defer, MIB, scratchFile } from '../../support/scratch.js';
import { checkFilesystem } from './failover.js';
import { followManual } from './manual.js';

const OTHER_SERVERS = {
  nbdkit: (port, disk) => ['--foreground', '--ipaddr=127.0.0.1', `--port=${port}`, 'file', disk],
  'qemu-nbd': (port, disk) => ['--bind=127.0.0.1', `--port=${port}`, '--persistent', '--format=raw', disk],
};

/** Resolves to what a command that must fail has printed. */
const refusal = (guest, command) => guest.run(`if ${command} 2>&1; then false; fi`);

async function withOtherServer(program, t, guest) {
  const [{ address, port }] = guest.doors;
  const disk = await scratchFile(t, 128 * MIB);
  const start = () => {
    const child = spawn(program, OTHER_SERVERS[program](port, disk), { stdio: 'ignore' });
    const exited = once(child, 'exit');
    const kill = () => child.kill('SIGKILL') && exited;
    defer(t, kill);
    return kill;
  };
  const kill = start();
  const device = await guest.run(`start_attach nbd://${address}/ --wait`);
  await guest.run(`start_load ${device} 0.2`);
  await kill();
  truncateSync(disk, 192 * MIB);
  start();
  await guest.run(`await_more_files; eventually has_logged 'has grown to 192 MiB'; resize2fs ${device}`);
  await checkFilesystem(t, guest, async () => {
    assert.equal(
      await guest.run(`blockgate detach ${device} 2>/run/detach.log; attach_status`),
      `Detached ${device}\n0`,
    );
    return disk;
  });
}

async function withSource(_t, guest) {
  await guest.run('truncate --size 128M /var/tmp/source');
  const device = await guest.run('start_attach /var/tmp/source');
  await guest.run(`start_load ${device} 0.2`);
  // PF_MEMALLOC_NOIO, among the flags of each thread.
  const guarded = await guest.run(`
    { cat /proc/$(</run/attach.pid)/task/*/stat 2>/dev/null || true; } | awk '{ print int($9 / 2^19) % 2 }' | sort -u
    cat /proc/$(</run/attach.pid)/oom_score_adj; grep -c deadlock /run/attach.log || true`);
  assert.equal(guarded, '1\n-1000\n0');
  for (const [signal, status] of [
    ['KILL', '137'],
    ['TERM', '0'],
  ]) {
    assert.equal(await guest.run(`signal_attach ${signal}`), status);
    assert.equal(await guest.run('start_attach /var/tmp/source; await_more_files'), device);
  }
  // Far more dirty pages than there is free memory.
  await guest.run(`
    truncate --size 2G /var/tmp/source; eventually has_logged 'has grown'; resize2fs ${device}
    mkdir -p /run/ballast; mount -t tmpfs -o size=100% none /run/ballast
    fallocate --length $(($(awk '/MemAvailable/ { print $2 }' /proc/meminfo) - 450000))k /run/ballast/file
    for _ in 1 2 3 4; do dd if=/dev/zero of=/mnt/flood bs=1M count=250 conv=notrunc status=none; done
    sync_filesystem; umount /run/ballast`);
  await guest.run(`finish_load >/run/sums; blockgate detach ${device}; attach_status; e2fsck -fn /var/tmp/source
    mount -o loop,ro /var/tmp/source /mnt; (cd /mnt; md5sum --quiet --check /run/sums); umount /mnt; rm /var/tmp/source`);
}

async function withMistakes(t, guest) {
  const [{ address, port }] = guest.doors;
  const disk = await scratchFile(t, 64 * MIB);
  const serve = () => startBlockgate(t, ['serve', disk, '--listen', `127.0.0.1:${port}`]);
  const uri = `nbd://${address}/`;
  const gateway = await serve();
  const asNobody = 'setpriv --reuid 65534 --inh-caps +dac_read_search --ambient-caps +dac_read_search';
  assert.match(
    await refusal(guest, `${asNobody} node bin/blockgate.cjs attach ${uri}`),
    /^blockgate: cannot write to .*\. Run it as root$/,
  );
  assert.match(
    await refusal(guest, `unshare --net node bin/blockgate.cjs attach ${uri}`),
    /^blockgate: the kernel has no NBD driver\. Run `modprobe nbd`.*$/,
  );
  await guest.run(`nbd-client ${address} /dev/nbd7 -readonly`);
  assert.match(
    await refusal(guest, `blockgate attach ${uri} --device nbd7`),
    /^.*in use by another program\. Choose.*$/,
  );
  await guest.run(`nbd-client -d /dev/nbd7; start_attach ${uri} --device /dev/nbd20 --block-size 4096`);
  await guest.run('udevadm settle');
  gateway.child.kill('SIGSTOP');
  assert.match(await refusal(guest, 'blockgate detach /dev/nbd20'), /the server of \/dev\/nbd20 .*or add --force/);
  gateway.child.kill('SIGCONT');
  await guest.run('mkfs.ext4 -q /dev/nbd20; mount /dev/nbd20 /mnt');
  const table = await guest.run('blockgate status');
  t.diagnostic(table);
  assert.match(table, /^\/dev\/nbd20 +connected +64 MiB +\d+ +0 /m);
  assert.match(await refusal(guest, 'blockgate detach /dev/nbd20'), /is in use: nbd20 is mounted on \/mnt\./);

  gateway.child.kill('SIGSTOP');
  await guest.run(
    '(set +e; dd if=/dev/zero of=/mnt/lost bs=1M count=30 conv=fsync; echo $? >/run/dd) >/dev/null 2>&1 &',
  );
  assert.equal(await guest.run('blockgate detach --force /dev/nbd20 &>/run/detach.log; attach_status'), '0');
  assert.equal(await guest.run('eventually test -s /run/dd; cat /run/dd; umount /mnt'), '1');
  gateway.child.kill('SIGCONT');

  const device = await guest.run(`start_attach ${uri} --give-up-after 3 --read-only`);
  assert.equal(await guest.run(`blockdev --getro ${device}`), '1');
  await gateway.stop();
  assert.match(await refusal(guest, `dd if=${device} of=/dev/null count=1 iflag=direct`), /Input\/output error/);
  assert.match(await guest.run('attach_status; tail -n 1 /run/attach.log'), /^1\nblockgate: gave up on /);
}

export const OTHER_USES = {
  'nbdkit is killed, and comes back larger': (t, guest) => withOtherServer('nbdkit', t, guest),
  'qemu-nbd is killed, and comes back larger': (t, guest) => withOtherServer('qemu-nbd', t, guest),
  'a source outlasts its process, and a lack of memory': withSource,
  'refusals, a forced detach and giving up': withMistakes,
  'the steps of the manual, under systemd': followManual,
};
