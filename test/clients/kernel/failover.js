/** ext4 under verified writes in the guest, on `attach` to two gateways for one RBD image, and what can befall them. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { eventually, run } from '../../../scripts/lib/run.js';
import { createAuthority, createKeyFile } from '../../../scripts/lib/tls.js';
import { createImage, rbd } from '../../support/ceph.js';
import { startBlockgate } from '../../support/gateway.js';
import { defer, MIB, scratchFolder } from '../../support/scratch.js';

/** The flags of the gateways, and the URI of one at `address`. */
export const SECURITY = {
  plain: async () => ({ flags: [], uri: (address) => `nbd://${address}/disk` }),
  async keys(folder) {
    const file = createKeyFile(folder, ['alice']);
    return { flags: ['--tls-psk', file], uri: (address) => `nbds://alice@${address}/disk?tls-psk-file=${file}` };
  },
  async certificates(folder) {
    const authority = await createAuthority(folder);
    const [server, client] = [await authority.server(), await authority.client('alice')];
    return {
      flags: ['--tls-certificates', server, '--tls-verify-peer'],
      uri: (address) => `nbds://${address}/disk?tls-certificates=${client}&tls-hostname=localhost`,
    };
  },
};

/** Ends the load, and has the host judge what `fetchImage` then gives it. Resolves to the number of files. */
export async function checkFilesystem(t, guest, fetchImage) {
  const sums = await guest.run('finish_load');
  const image = await fetchImage();
  await run('e2fsck', ['-fn', image]);
  const files = scratchFolder(t);
  await run('debugfs', ['-R', `rdump / ${files}`, image]);
  await run('md5sum', ['--quiet', '--strict', '--check'], { cwd: files, input: `${sums}\n` });
  return sums.split('\n').length;
}

/** When the gateway last logged a message that matches. */
function loggedAtMs({ log }, pattern) {
  return JSON.parse(log.split('\n').findLast((line) => pattern.test(line))).time;
}

class Site {
  sizeBytes = 128 * MIB;

  constructor(t, guest, image, security, cacheMode) {
    Object.assign(this, { t, guest, image });
    this.flags = [...security.flags, '--workers', 1, '--cache-size', '64M', '--cache-mode', cacheMode];
    this.uris = guest.doors.slice(0, 2).map(({ address }) => `'${security.uri(address)}'`);
    // Each has a state folder of its own, as on two hosts.
    [this.active, this.passive] = guest.doors.map((door) => ({ ...door, stateFolder: scratchFolder(t) }));
  }

  /** Resolves to the time at which it was ready. */
  async start(host, ...flags) {
    const args = ['serve', `disk=rbd:${this.image}`, '--listen', `127.0.0.1:${host.port}`, ...this.flags, ...flags];
    host.gateway = await startBlockgate(this.t, args, { env: { BLOCKGATE_STATE_DIR: host.stateFolder } });
    return loggedAtMs(host.gateway, /"ready"/);
  }

  /** Runs `harm` with a standby there, and resolves to the time at which that took over. */
  async failOver(harm, { isAsked }) {
    const { active, passive } = this;
    await passive.gateway?.kill('SIGKILL');
    await this.start(passive, '--standby');
    await harm(active);
    if (isAsked) passive.gateway.child.kill('SIGUSR2');
    await eventually('the takeover', () => /took over/.test(passive.gateway.log), 120_000);
    [this.active, this.passive] = [passive, active];
    return loggedAtMs(passive.gateway, /took over/);
  }

  attach() {
    return this.guest.run(`start_attach ${this.uris.join(' ')}`);
  }
}

/** Each resolves to the time from which I/O was possible again. */
export const EVENTS = {
  async 'the gateway restarts'(site) {
    await site.passive.gateway?.kill('SIGKILL');
    await site.active.gateway.stop();
    return site.start(site.active);
  },
  async 'the gateway is killed'(site) {
    await site.passive.gateway?.kill('SIGKILL');
    await site.active.gateway.kill('SIGKILL');
    return site.start(site.active);
  },
  async 'the gateway is replaced'(site) {
    const { exited } = site.active.gateway;
    const readyAtMs = await site.start(site.active, '--replace');
    assert.equal(await exited, 0);
    return readyAtMs;
  },
  'its host vanishes'(site, t) {
    const vanish = async ({ address, gateway }) => {
      await site.guest.run(`cut_off ${address}`);
      defer(t, () => site.guest.run(`reconnect ${address}`));
      await gateway.kill('SIGKILL');
    };
    return site.failOver(vanish, { isAsked: true });
  },
  'the gateway freezes'(site) {
    return site.failOver(({ gateway }) => gateway.child.kill('SIGSTOP'), { isAsked: true });
  },
  'a standby takes over by itself'(site) {
    return site.failOver(({ gateway }) => gateway.kill('SIGKILL'), { isAsked: false });
  },
  'a standby fences the living gateway'(site) {
    return site.failOver(() => {}, { isAsked: true });
  },
  async 'attach is killed and run again'(site) {
    const { gateway } = site.active;
    const endedCount = () => gateway.log.match(/"export".*client (disconnected|dropped)/g)?.length ?? 0;
    const before = endedCount();
    assert.equal(await site.guest.run('signal_attach KILL'), '137');
    assert.equal(await site.attach(), site.device);
    const readyAtMs = Date.now();
    await eventually("the end of its predecessor's connection", () => endedCount() > before);
    return readyAtMs;
  },
  async 'the volume grows'(site, t) {
    site.sizeBytes += 64 * MIB;
    await rbd(['resize', '--size', `${site.sizeBytes}B`, site.image]);
    const resizedAtMs = Date.now();
    await site.guest.run(`eventually holds /sys/block/${site.device.slice(5)}/size ${site.sizeBytes / 512}`);
    t.diagnostic(`the device had grown after ${Date.now() - resizedAtMs} ms`);
    await site.guest.run(`resize2fs ${site.device}`);
    const blocks = await site.guest.run(`dumpe2fs -h ${site.device} 2>/dev/null | grep -E '^Block (count|size)'`);
    const [count, blockBytes] = blocks.match(/\d+/g);
    assert.equal(count * blockBytes, site.sizeBytes);
  },
};

export async function rideOut(t, guest, { security, events, cacheMode = 'writethrough' }) {
  const image = await createImage(t, '128M');
  const site = new Site(t, guest, image, await SECURITY[security](scratchFolder(t)), cacheMode);
  await site.start(site.active);
  site.device = await site.attach();
  await guest.run(`start_load ${site.device} 1`);
  const undisturbedAtMs = Date.now();
  await guest.run('sync_filesystem');
  t.diagnostic(`undisturbed, syncing the filesystem takes ${Date.now() - undisturbedAtMs} ms`);
  for (const name of events) {
    await t.test(name, async (t) => {
      const readyAtMs = await EVENTS[name](site, t);
      await guest.run('sync_filesystem');
      if (readyAtMs !== undefined)
        t.diagnostic(`the filesystem was synced ${Date.now() - readyAtMs} ms after I/O was possible`);
      await guest.run('await_more_files');
    });
  }
  const fileCount = await checkFilesystem(t, guest, async () => {
    assert.equal(await guest.run('signal_attach TERM'), '0');
    await guest.run(`eventually test ! -e /sys/block/${site.device.slice(5)}/pid`);
    await site.passive.gateway?.kill('SIGKILL');
    await site.active.gateway.stop();
    const copy = join(scratchFolder(t), 'copy.img');
    await rbd(['export', '--no-progress', image, copy]);
    return copy;
  });
  t.diagnostic(`${fileCount} files are intact`);
}
