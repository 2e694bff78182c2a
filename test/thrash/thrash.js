/**
 * The thrash test's driver. Side by side, it harms the OSDs, harms the gateways and images of three sites, and has
 * visitors read and copy them. The seed fixes the order in which actions are dealt, but not their timing.
 */
import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { privateCluster } from '../support/ceph.js';
import { scratchFolder } from '../support/scratch.js';
import { CLUSTER_ACTIONS, CLUSTER_SETTINGS, OSD_COUNT } from './actions/cluster.js';
import { GATEWAY_ACTIONS } from './actions/gateway.js';
import { IMAGE_ACTIONS } from './actions/image.js';
import { REPLACEMENT_ACTIONS } from './actions/replacement.js';
import { browseAt, COPY_ACTIONS } from './actions/visit.js';
import { download } from './clients/copies.js';
import { Doors } from './clients/doors.js';
import { requireReadable } from './clients/readers.js';
import { Deck } from './deck.js';
import { Gateways } from './gateways.js';
import { startHub } from './hub.js';
import { Images } from './images.js';
import { Names } from './judge/names.js';
import { Site } from './site.js';
import { Trial } from './trial.js';

const CACHE_MODES = ['writethrough', 'writeback', 'off'];
const SITE_ACTIONS = { ...GATEWAY_ACTIONS, ...REPLACEMENT_ACTIONS, ...IMAGE_ACTIONS };

/** A run that has not counted each of these proves too little. */
const REQUIRED_COUNTS = [
  ...Object.keys({ ...CLUSTER_ACTIONS, ...SITE_ACTIONS, ...COPY_ACTIONS }),
  ...['NBD', 'FUSE'].flatMap((door) => [
    ...CACHE_MODES.flatMap((mode) => [`reads over ${door} in ${mode}`, `writes over ${door} in ${mode}`]),
    `flushes over ${door}`,
    `reads of live images over ${door}`,
    `reads of snapshots over ${door}`,
  ]),
  'holes in maps',
  'audits by rbd export',
  'snapshots taken under load',
  'exact downloads',
  'exact increments',
  'exact clones',
  'exact clones with --copy',
  'downloads with a change in their midst',
  'errors for readers of what had gone',
  'names that meant the right thing',
  'names that meant nothing',
  'fenced gateways that served nothing',
  'answers from a file during a stall',
  'answers from healthy volumes',
  'orderly exits',
];

async function assembleWorld(t, trial) {
  const cluster = await privateCluster(t, { osds: OSD_COUNT, settings: CLUSTER_SETTINGS });
  const world = { t, trial, cluster, folder: scratchFolder(t), names: new Names(), doors: new Doors(t, trial) };
  return Object.assign(world, { images: new Images(world), gateways: new Gateways(t, world) });
}

/** An action counts unless it resolves to false. */
async function perform(trial, place, kind, action) {
  trial.note(`${place}: ${kind}`);
  if ((await action()) !== false) trial.count(kind);
  trial.note(`${place}: ${kind}: over`);
}

async function actAtSite(site, kind) {
  const { world, cacheMode } = site;
  await perform(world.trial, cacheMode, kind, () => SITE_ACTIONS[kind](site));
  await Promise.all([site.writer.progress(), world.hub.requireAllAnswer(), world.images.audit(site.image.name)]);
  await site.keepSnapshots();
}

/** Goes on for `durationMs`, and then until every kind of action has been done. */
async function runActions(world, sites, { durationMs, restMs }) {
  const { trial } = world;
  const endMs = performance.now() + durationMs;
  const isEarly = () => performance.now() < endMs;
  const deckOf = (actions) => new Deck(Object.keys(actions), trial.newRandom());
  const [clusterDeck, siteDeck, copyDeck] = [CLUSTER_ACTIONS, SITE_ACTIONS, COPY_ACTIONS].map(deckOf);
  const repeat = (label, goesOn, pauseMs, step) => {
    const random = trial.newRandom();
    return trial.start(label, async () => {
      while (goesOn()) {
        await step(random);
        if (goesOn()) await trial.sleep(pauseMs / 2 + random.below(pauseMs));
      }
    });
  };

  const isSiteWorkLeft = () => isEarly() || !siteDeck.hasDealtAll;
  const harms = [
    ...sites.map((site) => repeat(site.cacheMode, isSiteWorkLeft, restMs, () => actAtSite(site, siteDeck.deal()))),
    repeat(
      'cluster',
      () => isEarly() || !clusterDeck.hasDealtAll,
      8000 + restMs,
      (random) => {
        const kind = clusterDeck.deal();
        return perform(trial, 'cluster', kind, () => CLUSTER_ACTIONS[kind](world, random));
      },
    ),
  ];
  let isOver = false;
  const visits = [
    repeat(
      'a visitor',
      () => !isOver,
      500,
      (random) => browseAt(random.pick(sites), random),
    ),
    repeat(
      'a copier',
      () => !isOver,
      2000 + restMs,
      (random) => {
        const [kind, site] = [copyDeck.deal(), random.pick(sites)];
        return perform(trial, site.cacheMode, kind, () => COPY_ACTIONS[kind](site, random));
      },
    ),
  ];
  await Promise.all(harms);
  await trial.until('a copy of each kind', () => copyDeck.cards.every((kind) => trial.counts[kind] > 0));
  isOver = true;
  await Promise.all(visits);
}

/** With the cluster whole again, a command has no excuse for failing. */
async function finishSite(site) {
  const { world, image } = site;
  const [from, snapshot] = image.snapshots.slice(-2);
  await site.writer.progress();
  await requireReadable(world, image.name);
  assert.ok(await download(world, `${image.name}@${snapshot.name}`, { key: 'watching', from }), 'the last increment');
  await site.close();
  assert.ok(await download(world, image.name, { key: 'unwatched' }), 'the last download');
}

async function runTrial(world, timing) {
  const { trial } = world;
  await world.images.createKeys();
  world.hub = await startHub(world);
  const sites = CACHE_MODES.map((mode) => new Site(world, mode));
  const atEachSite = async (work) => {
    await Promise.all(sites.map((site) => trial.start(site.cacheMode, () => work(site))));
    trial.signal.throwIfAborted();
  };
  await atEachSite((site) => site.open());
  await runActions(world, sites, timing);
  trial.note('the thrashing is over');
  await atEachSite(finishSite);
  await world.hub.close();
  const missing = REQUIRED_COUNTS.filter((what) => trial.counts[what] === undefined);
  assert.deepEqual(missing, [], `these never happened: ${missing.join(', ')}`);
}

/** `restMs` is the mean pause between two actions at a site. */
export async function thrash(t, { durationMs, restMs }) {
  const trial = new Trial(Number(process.env.SOAK_SEED ?? randomInt(2 ** 30)));
  t.diagnostic(`SOAK_SEED=${trial.seed}`);
  const world = await assembleWorld(t, trial);
  trial.start('the driver', () => runTrial(world, { durationMs, restMs }));
  await trial.idle();
  if (trial.signal.aborted) {
    console.error(
      `=== history of SOAK_SEED=${trial.seed}\n${trial.history}\n=== logs\n${world.gateways.logsAtFailure}`,
    );
    const { message, cause } = trial.signal.reason;
    throw new Error(`with SOAK_SEED=${trial.seed}, ${message}`, { cause });
  }
  t.diagnostic(JSON.stringify(Object.fromEntries(Object.entries(trial.counts).sort())));
}
