/** What is done to a site's image, while it is written, read and copied. Each action ends with the site under load. */
import { MIB } from '../../support/scratch.js';
import { clone, download } from '../clients/copies.js';
import { Reader } from '../clients/reader.js';
import { requireGone, requireReadable, withReaders } from '../clients/readers.js';
import { KEYS } from '../images.js';
import { BLOCK_BYTES } from '../judge/stamps.js';
import { EXPORT } from '../site.js';

const UNWATCHED = ['unwatched'];

const fullName = ({ image }, snapshot) => `${image.name}@${snapshot.name}`;
const sizeBetween = (random, fromBytes, toBytes) =>
  fromBytes + random.below((toBytes - fromBytes) / BLOCK_BYTES) * BLOCK_BYTES;

/** Runs `work` under readers of `name`, and in the midst of its download. */
function inPlainSight({ world, random }, { name, keys, from }, work) {
  // A suspended watcher would hold up every change.
  return withReaders(world, { name, keys, random }, () =>
    download(world, name, { key: 'unwatched', from, suspendedFor: work }),
  );
}

/** Either the image, or its last snapshot as an increment. */
function anyView(site) {
  const { image, random } = site;
  const [from, snapshot] = image.snapshots.slice(-2);
  return random.chance(0.5) ? { name: image.name } : { name: fullName(site, snapshot), from };
}

/** A new client of the writing gateway gets what the name means now, or is refused. */
async function askWritingGateway({ world, gateway }, name) {
  const openDoor = () => world.doors.openNbd(gateway.socket, EXPORT, 'structured');
  const reader = await Reader.open(world, name, `a new client of ${gateway.label}`, openDoor);
  await reader?.readAll();
  await reader?.close();
}

async function growTo(site, sizeBytes) {
  const { world, image, writer } = site;
  await world.images.resize(image, sizeBytes);
  const readsLastBlock = (door) =>
    door.read(sizeBytes - BLOCK_BYTES, BLOCK_BYTES).then(
      ({ length }) => length === BLOCK_BYTES,
      () => false,
    );
  for (const door of writer.doors)
    await world.trial.until(`the new size over ${door.kind}`, () => readsLastBlock(door));
  await writer.confine(sizeBytes);
}

/** Ceph prepares a migration only while nobody watches, so the writer leaves. `goOn` must bring it back. */
async function migrate(site, view, goOn) {
  const { world, image } = site;
  await inPlainSight(site, { ...view, keys: UNWATCHED }, async () => {
    await site.withoutWatchers(async () => {
      await site.withdraw();
      await world.images.prepareMigration(image);
    });
    await goOn();
  });
  await requireReadable(world, image.name);
  await requireReadable(world, fullName(site, image.snapshots.at(-1)));
}

async function finishMigration(site) {
  const { world, image, random } = site;
  const [from, snapshot] = image.snapshots.slice(-2);
  const name = fullName(site, snapshot);
  await download(world, name, { key: random.pick(KEYS), from });
  await withReaders(world, { name, random, mayBeRefused: true }, () => world.images.finishMigration(image));
}

export const IMAGE_ACTIONS = {
  async 'take a snapshot'(site) {
    await requireReadable(site.world, await site.snapshot());
  },

  async 'remove a snapshot'(site) {
    const { world, image, random } = site;
    const [snapshot] = image.snapshots;
    const name = fullName(site, snapshot);
    await inPlainSight(site, { name }, () => world.images.removeSnapshot(image, snapshot));
    await requireGone(world, name, random.pick(KEYS));
  },

  /** Only ever the newest, so that the start of an increment keeps its meaning. */
  async 're-create a snapshot'(site) {
    const { world, image } = site;
    const [from, snapshot] = image.snapshots.slice(-2);
    const name = fullName(site, snapshot);
    await inPlainSight(site, { name, from }, async () => {
      await world.images.removeSnapshot(image, snapshot);
      await site.snapshot(snapshot.name);
      await requireReadable(world, name);
    });
  },

  async 'shrink and grow an image'(site) {
    const { world, image, writer, random } = site;
    const smallBytes = sizeBetween(random, 2 * MIB, 3 * MIB);
    await writer.confine(smallBytes);
    await inPlainSight(site, { name: image.name }, async () => {
      await world.images.resize(image, smallBytes);
      if (random.chance(0.5)) await site.snapshot();
      await growTo(site, sizeBetween(random, 4 * MIB, 6 * MIB));
    });
    await site.snapshot();
  },

  async 'rename an image and back'(site) {
    const { world, image, writer, random } = site;
    const { name } = image;
    await inPlainSight(site, anyView(site), async () => {
      await world.images.rename(image, world.images.newName('renamed'));
      await writer.progress();
      await requireGone(world, name, random.pick(KEYS));
      await requireReadable(world, image.name);
    });
    await world.images.rename(image, name);
  },

  async 'put another image in its place'(site) {
    const { world, image: old, writer, random } = site;
    const { images } = world;
    const { name } = old;
    await inPlainSight(site, anyView(site), async () => {
      await images.rename(old, images.newName('replaced'));
      site.image = await images.create(name, random);
      await requireReadable(world, name);
      await askWritingGateway(site, name);
      await writer.progress();
    });
    await writer.stop();
    await site.reload();
    await images.audit(old.name);
    await site.withoutWatchers(() => images.remove(old));
  },

  async 'remove and re-create an image'(site) {
    const { world, image, random } = site;
    const { name } = image;
    await site.withoutWatchers(async () => {
      await site.withdraw();
      await world.images.audit(name);
      await inPlainSight(site, { ...anyView(site), keys: UNWATCHED }, async () => {
        await world.images.remove(image);
        await requireGone(world, name, 'unwatched');
        site.image = await world.images.create(name, random);
        await requireReadable(world, name);
      });
    });
    await site.reload();
  },

  /** Its snapshots are all taken in mid-migration, and may be refused. The image itself must be served. */
  async 'migrate an image'(site) {
    const { world, image, random } = site;
    for (const snapshot of image.snapshots) await world.images.removeSnapshot(image, snapshot);
    await migrate(site, { name: image.name }, async () => {
      await site.reload();
      await withReaders(world, { name: image.name, random }, async () => {
        await site.keepSnapshots();
        await finishMigration(site);
      });
    });
  },

  /** librbd copies each object once for every snapshot, and lets readers see the stages. So all may be refused. */
  async 'migrate an image that has snapshots'(site) {
    const { world, image, random } = site;
    await migrate(site, anyView(site), async () => {
      const isServed = await site.tryReload();
      await withReaders(world, { name: image.name, random, mayBeRefused: true }, () => finishMigration(site));
      if (!isServed) await site.reload();
    });
  },

  async 'clone a snapshot and flatten the clone'(site) {
    const { world, image, random } = site;
    const { images, names, trial } = world;
    const snapshot = random.pick(image.snapshots);
    const name = await trial.until('a clone', () => clone(world, fullName(site, snapshot), { sharesBlocks: true }));
    // The clone holds what the snapshot does, and its readers may fail from the flatten on.
    names.add(name, snapshot);
    await withReaders(world, { name, random }, async () => {
      snapshot.mayFail = true;
      await images.flatten(name);
      if (snapshot === image.snapshots[0]) await images.removeSnapshot(image, snapshot);
    });
    await images.removeByName(name);
    names.drop(name, snapshot);
  },
};
