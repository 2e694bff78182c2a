/** A site's gateway is replaced under load. Its clients stay as they are, and no request of theirs may fail. */

/** `attempt` resolves to the gateway that serves then. A stalled cluster may make it fail, but not for ever. */
async function replaceBy(site, attempt) {
  const { gateway, world, writer } = site;
  await writer.progress();
  site.gateway = await world.trial.until(`a successor of ${gateway.label}`, () => attempt(gateway), 1000);
}

export const REPLACEMENT_ACTIONS = {
  'replace a gateway': (site) => replaceBy(site, (gateway) => site.world.gateways.replace(gateway)),

  async 'kill a successor at a random moment'(site) {
    const { world, random } = site;
    const moment = () => world.trial.sleep(random.below(1500));
    await replaceBy(site, (gateway) => world.gateways.replace(gateway, moment));
  },
};
