/** ext4 under verified writes in the guest, on stock `nbd-client -C 2`, while its gateway is replaced. */
import assert from 'node:assert/strict';
import { startBlockgate } from '../../support/gateway.js';
import { logged, replace } from '../../support/replace.js';
import { MIB, scratchFile } from '../../support/scratch.js';
import { checkFilesystem } from './failover.js';

export async function rideOutReplacements(t, guest, count) {
  const [{ address, port }] = guest.doors;
  const disk = await scratchFile(t, 128 * MIB);
  const args = [`disk=${disk}`, '--listen', `127.0.0.1:${port}`];
  let gateway = await startBlockgate(t, ['serve', ...args]);
  // On a slow guest, the driver's first device can be left with one thread for both sockets, and never reads the second.
  // A first use with one socket leaves idle threads behind.
  await guest.run(`nbd-client ${address} /dev/nbd4 -N disk; nbd-client -d /dev/nbd4`);
  await guest.run(`nbd-client ${address} /dev/nbd5 -N disk -C 2; start_load /dev/nbd5 0.2; await_more_files`);
  const pausesMs = [];
  while (pausesMs.length < count) {
    const old = gateway;
    gateway = await replace(t, old, args);
    assert.equal(logged(gateway, /^replaced process/)[0].clients, 2, old.log + gateway.log);
    pausesMs.push(gateway.pauseMs);
    await guest.run('sync_filesystem');
  }
  await guest.run('await_more_files; fstrim /mnt');
  const fileCount = await checkFilesystem(t, guest, () => guest.run('nbd-client -d /dev/nbd5').then(() => disk));
  t.diagnostic(`${fileCount} files are intact after pauses of ${pausesMs.join(', ')} ms`);
}
