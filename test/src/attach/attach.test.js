/** Faults and refusals, with the kernel faked. clients/kernel.test.js has the real one. */
import assert from 'node:assert/strict';
import { readFileSync, renameSync, truncateSync } from 'node:fs';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { detach } from '#dist/src/attach/detach.js';
import { LinkWatch } from '#dist/src/attach/link-watch.js';
import { serveSource } from '#dist/src/attach/own-gateway.js';
import { parseNbdUri } from '#dist/src/sources/remote/nbd-uri.js';
import { diskOf } from '#dist/src/sources/source-context.js';
import { eventually } from '../../../scripts/lib/run.js';
import { createKeyFile } from '../../../scripts/lib/tls.js';
import { createImage } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { needsCeph, needsPrograms } from '../../support/needs.js';
import { MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';
import { fakeHost, socketPath, startAttach, startDetour, startOtherServer, uriOf } from './attachment.js';

const BLOCK = seededBytes('attach', 4096);

async function attachedFile(t, flags = [], options = {}) {
  const disk = await scratchFile(t, 4 * MIB);
  const gateway = await serve(t, [disk, ...flags]);
  const restart = (...others) => serve(t, [disk, ...others], { socket: gateway.socket });
  return { disk, gateway, restart, ...(await startAttach(t, [gateway.uri()], options)) };
}

describe('attach', { concurrency: 3 }, () => {
  test('I/O waits out every server that will not do, and resumes on the right one', async (t) => {
    const { disk, gateway, restart, device, untilProblem, status } = await attachedFile(t);
    await gateway.kill('SIGKILL');
    const writing = device.write(0, BLOCK);
    const refuses = async (pattern, ...flags) => {
      const wrong = await restart(...flags);
      await untilProblem(pattern);
      await wrong.stop();
    };

    const other = await scratchFile(t, 4 * MIB);
    renameSync(disk, `${disk}.away`);
    renameSync(other, disk);
    await refuses(/it serves another volume$/);
    assert.ok(readFileSync(disk).every((byte) => byte === 0));
    renameSync(`${disk}.away`, disk);
    truncateSync(disk, 3 * MIB);
    await refuses(/shrunk from 4 MiB to 3 MiB$/);
    truncateSync(disk, 4 * MIB);
    await refuses(/it only allows reading$/, '--allow', 'unix,ro');
    assert.deepEqual([status().state, device.socketCount], ['reconnecting', 1]);

    await restart();
    await writing;
    assert.deepEqual(readFileSync(disk).subarray(0, 4096), BLOCK);
    assert.deepEqual([status().state, status().reconnections, status().problems], ['connected', 1, []]);
  });

  test('it gives up at once on a volume that has lost its writes, but not over a wrong URI', async (t) => {
    const { disk, gateway, restart, host, device, stop } = await attachedFile(t, ['--snapshot']);
    device.users = ['it is mounted'];
    await stop();
    const stranger = await serve(t, [disk, '--snapshot']);
    await assert.rejects(startAttach(t, [stranger.uri()], { host, index: 0 }), /nbd0, which is left as it is/);
    await device.write(0, BLOCK);

    const { ended } = await startAttach(t, [gateway.uri()], { host });
    await gateway.stop();
    const reading = assert.rejects(device.read(0, 4096), /I\/O error/);
    await restart('--snapshot');
    assert.match((await ended).message, /^gave up on \/dev\/nbd0 \(.*may have lost writes that were answered\)\. Its/);
    await reading;
  });

  test('it fails over for an RBD image, unless a write-back cache has taken writes with it', needsCeph(), async (t) => {
    const source = `rbd:${await createImage(t, '8M')}`;
    const sockets = [socketPath(t), socketPath(t)];
    const takeOver = (socket, ...flags) =>
      serve(t, [source, '--takeover', ...flags], { socket, env: { BLOCKGATE_STATE_DIR: scratchFolder(t) } });
    const first = await takeOver(sockets[0]);
    const { device, untilProblem, status } = await startAttach(t, sockets.map(uriOf));
    await device.write(0, BLOCK);
    const second = await takeOver(sockets[1], '--cache-mode', 'writeback');
    await device.write(4096, BLOCK);
    assert.equal(status().server, uriOf(sockets[1]));
    assert.deepEqual(await device.read(0, 4096), BLOCK);

    await first.kill('SIGKILL');
    await device.write(8192, BLOCK);
    await second.kill('SIGKILL');
    await takeOver(sockets[1]);
    await untilProblem(/may have lost writes/);
    assert.equal(device.socketCount, 2);
  });

  test('it follows growth, never shrinks, and gives up after its time', async (t) => {
    const { disk, gateway, device, ended, status } = await attachedFile(t, [], { giveUpAfterS: 4 });
    truncateSync(disk, 6 * MIB + 100);
    await eventually('growth', () => device.sizeBytes === 6 * MIB);
    await device.write(5 * MIB, BLOCK);
    truncateSync(disk, 2 * MIB);
    await sleep(4000);
    assert.deepEqual([device.sizeBytes, device.socketCount], [6 * MIB, 1]);

    device.users = ['it is mounted'];
    await gateway.kill('SIGKILL');
    await assert.rejects(device.read(0, 512), /I\/O error/);
    assert.match((await ended).message, /^gave up on \/dev\/nbd0 \(nbd\+unix.*cannot connect to/);
    assert.equal(status().state, 'detached');
  });

  test('a silent server is left for another with the volume, and a slow one is not', async (t) => {
    const gateway = await serve(t, [await scratchFile(t, 4 * MIB)]);
    const [frozen, detour] = [await startDetour(t, gateway.socket), await startDetour(t, gateway.socket)];
    frozen.isFrozen = true;
    const spare = await startDetour(t, gateway.socket);
    spare.isFrozen = true;
    const { device, status } = await startAttach(
      t,
      [frozen, detour, spare].map(({ socket }) => uriOf(socket)),
    );
    assert.equal(status().server, uriOf(detour.socket));

    // Requests that wait are no reason to leave a server that still answers a new connection.
    const route = { label: '', nbd: parseNbdUri(gateway.uri()) };
    const watch = new LinkWatch({ route, offer: {} }, JSON.parse(device.identifier), true, 0);
    const examineAt = (nowMs) => watch.examine({ inFlight: 1, answered: 0 }, nowMs);
    assert.deepEqual([examineAt(1000), examineAt(2000)], ['sound', 'silent']);
    await eventually('its answer', () => watch.sizeBytes);
    assert.equal(examineAt(2000), 'sound');
    watch.end();

    [detour.isFrozen, spare.isFrozen] = [true, false];
    await device.write(0, BLOCK);
    assert.deepEqual([status().server, device.socketCount], [uriOf(spare.socket), 2]);
  });

  test('TLS is relayed in both directions at once, and a second run takes the device over', async (t) => {
    const keys = createKeyFile(scratchFolder(t), ['alice']);
    const gateway = await serve(t, [await scratchFile(t, 32 * MIB), '--tls-psk', keys]);
    const uris = [`nbds+unix://alice@/?socket=${gateway.socket}&tls-psk-file=${keys}`];
    const { host, device, stop, status } = await startAttach(t, uris);
    const data = seededBytes('relay', 12 * MIB);
    await device.write(0, data);
    const [read] = await Promise.all([device.read(0, data.length), device.write(16 * MIB, data)]);
    assert.ok(read.equals(data));
    await assert.rejects(startAttach(t, uris, { host }), /nbd0 is attached already, by process \d+/);
    await assert.rejects(startAttach(t, uris, { host, targetsKey: 'other' }), /attached already, as \/dev\/nbd0/);

    device.users = ['nbd0 is mounted on /mnt'];
    assert.equal(await stop(), undefined);
    assert.equal(status().state, 'unattended');
    await assert.rejects(detach(host, 0, false), /no server to flush it to\. Run `blockgate attach` again/);
    const reading = device.read(16 * MIB, data.length);
    const second = await startAttach(t, uris, { host });
    assert.ok((await reading).equals(data));

    await assert.rejects(detach(host, 0, false), /nbd0 is in use: nbd0 is mounted on \/mnt\. End that use/);
    await device.flush();
    await detach(host, 0, true);
    assert.deepEqual([await second.ended, device.isConnected], [undefined, false]);
    await assert.rejects(startAttach(t, uris, { host, index: 0 }), /was detached, but is still open/);
  });

  test('a source is served in the same process, and is free once detach returns', async (t) => {
    const disk = await scratchFile(t, MIB);
    const host = fakeHost(t);
    const served = { source: await diskOf(disk, {}) };
    const openRoutes = async (cleanup) => [await serveSource(served, 16 * MIB, host.folder, cleanup)];
    const { device, ended } = await startAttach(t, [], { host, openRoutes });
    await device.write(0, BLOCK);
    await detach(host, 0, false);
    assert.equal(await Promise.race([ended, 'still running']), undefined);
    assert.deepEqual([readFileSync(disk).subarray(0, 4096), device.queue.io_timeout], [BLOCK, 30_000]);
    await assert.rejects(detach(host, 0, false), /nbd0 is not attached/);
  });

  test('a new device waits for its first server only if asked to', async (t) => {
    const sockets = [socketPath(t), socketPath(t)];
    const uris = sockets.map(uriOf);
    await assert.rejects(startAttach(t, uris), /no server will do \(.*ENOENT.*; .*ENOENT.*\)\. Check the URIs/);
    await assert.rejects(startAttach(t, [uris[0]], { waits: true, giveUpAfterS: 1 }), /cannot connect to/);
    const attaching = startAttach(t, uris, { waits: true, readOnly: true, blockBytes: 4096, index: 2 });
    await serve(t, [await scratchFile(t, MIB + 512)], { socket: sockets[1] });
    const { path, device, stop } = await attaching;
    assert.deepEqual([path, device.sizeBytes, device.flags, device.queue.io_timeout], ['/dev/nbd2', MIB, 3, 900]);
    assert.deepEqual([await stop(), device.isConnected], [undefined, false]);
  });

  for (const program of ['nbdkit', 'qemu-nbd']) {
    test(`with ${program}, it checks what it can and resumes`, needsPrograms(program), async (t) => {
      const [disk, socket] = [await scratchFile(t, 4 * MIB), socketPath(t)];
      let kill = await startOtherServer(t, program, socket, disk);
      const { device, untilProblem, status, stop } = await startAttach(t, [uriOf(socket)], { followsGrowth: true });
      await kill();
      const writing = device.write(0, BLOCK);
      kill = await startOtherServer(t, program, socket, await scratchFile(t, 4 * MIB), 'two');
      await untilProblem(/another description$/);
      await kill();
      await startOtherServer(t, program, socket, disk);
      await writing;
      assert.deepEqual([readFileSync(disk).subarray(0, 4096), status().hasIdentity], [BLOCK, false]);
      // qemu-nbd learns a new size only at its start.
      if (program === 'nbdkit') {
        truncateSync(disk, 8 * MIB);
        await eventually('growth', () => device.sizeBytes === 8 * MIB);
        await device.write(7 * MIB, BLOCK);
      }
      assert.equal(await stop(), undefined);
    });
  }
});
