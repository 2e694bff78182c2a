/** What clients from outside do at a site, whatever else is going on there. Each resolves to whether it succeeded. */
import { clone, download } from '../clients/copies.js';
import { browse } from '../clients/readers.js';
import { KEYS } from '../images.js';

function anyName({ image }, random) {
  const snapshot = random.chance(0.6) ? random.pick(image.snapshots) : undefined;
  return snapshot ? `${image.name}@${snapshot.name}` : image.name;
}

export const browseAt = (site, random) =>
  site.visit(random.pick(KEYS), (key) => browse(site.world, anyName(site, random), key, random));

export const COPY_ACTIONS = {
  download: (site, random) =>
    site.visit(random.pick(KEYS), (key) => download(site.world, anyName(site, random), { key })),

  'download an increment': (site, random) =>
    site.visit(random.pick(KEYS), async (key) => {
      const { name, snapshots } = site.image;
      if (snapshots.length < 2) return false;
      const index = 1 + random.below(snapshots.length - 1);
      return download(site.world, `${name}@${snapshots[index].name}`, { key, from: snapshots[random.below(index)] });
    }),

  'clone with --copy': (site, random) =>
    site.visit('watching', async (key) => {
      // The other key may not write.
      const target = key === 'watching' && (await clone(site.world, anyName(site, random), { sharesBlocks: false }));
      if (target) await site.world.images.removeByName(target);
      return Boolean(target);
    }),
};
