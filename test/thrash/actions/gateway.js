/** What is done to a site's gateway. Each action ends with a gateway that serves the image under load. */
import assert from 'node:assert/strict';
import { EXPORT } from '../site.js';

async function startStandby(site, isOnAnotherHost) {
  const standby = await site.startGateway({ isBeside: true, isOnAnotherHost, standby: true });
  const connecting = site.world.doors.openNbd(standby.socket, EXPORT, 'structured');
  await assert.rejects(connecting, Error, 'a standby serves beside a gateway that is alive');
  return standby;
}

/**
 * The successor is on the same host, so it must replay what was unsaved. Its one excuse is a notice about the image,
 * from a visitor or resent after an OSD's failure, in the instant for which the lock is free. `connect` sees to it that
 * no write is missing unless a flush has failed.
 */
async function killFor(site, getSuccessor) {
  const { gateway, writer } = site;
  await writer.brace();
  await gateway.kill();
  await writer.failed();
  await writer.close();
  await site.connect(await getSuccessor());
  const { log } = site.gateway.running;
  assert.doesNotMatch(log, /may have lost writes(?!.*another client may have held the image)/);
  if (/replayed [1-9]/.test(log)) site.world.trial.count('replays after a kill');
  else if (/may have lost writes/.test(log)) site.world.trial.count('journals that were not trusted');
}

/** One that `isFrozen` wakes, with its cache and its requests, only after its successor has written. */
async function fenceFor(site, { isFrozen }, getSuccessor) {
  const { gateway, writer } = site;
  await writer.brace();
  if (isFrozen) gateway.signal('SIGSTOP');
  await site.connect(await getSuccessor());
  if (isFrozen) gateway.signal('SIGCONT');
  await writer.requireFenced();
  await writer.close();
  await gateway.stop({ wasFenced: true });
}

export const GATEWAY_ACTIONS = {
  'kill a gateway': (site) => killFor(site, () => site.startGateway()),

  async 'restart a gateway'(site) {
    const { gateway, writer } = site;
    await writer.brace();
    await gateway.stop();
    await writer.drained();
    await writer.close();
    await site.connect(await site.startGateway());
  },

  /** For longer than its lease, but not its watch: its clients must see no error. */
  async 'freeze a gateway'({ gateway, world, random }) {
    gateway.signal('SIGSTOP');
    await world.trial.sleep(1200 + random.below(2000));
    gateway.signal('SIGCONT');
  },

  async 'blocklist a gateway'(site) {
    const { gateway, writer, image } = site;
    await writer.brace();
    await site.world.images.blocklistOwner(image);
    await writer.failed();
    await site.connect(gateway);
    await writer.requireFenced();
    await writer.close();
  },

  'take over with --takeover': (site) =>
    fenceFor(site, { isFrozen: site.random.chance(0.5) }, () =>
      site.startGateway({ isBeside: true, isOnAnotherHost: true, args: ['--takeover'] }),
    ),

  async 'take over with SIGUSR2'(site) {
    const standby = await startStandby(site, true);
    await fenceFor(site, { isFrozen: site.random.chance(0.5) }, () => {
      standby.signal('SIGUSR2');
      return standby;
    });
  },

  async 'kill a gateway that has a standby'(site) {
    const standby = await startStandby(site, false);
    await killFor(site, () => standby);
  },

  async 'freeze a gateway that has a standby'(site) {
    const standby = await startStandby(site, true);
    await fenceFor(site, { isFrozen: true }, () => standby);
  },
};
