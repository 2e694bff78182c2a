/** What is done to the OSDs. Each action ends with all of them up. */

export const OSD_COUNT = 3;

/** Short enough for a frozen OSD and a frozen gateway to be given up on within a run of a minute. */
export const CLUSTER_SETTINGS = {
  osd_heartbeat_interval: 1,
  osd_heartbeat_grace: 6,
  osd_mon_report_interval: 1,
  mon_osd_adjust_heartbeat_grace: false,
  osd_client_watch_timeout: 15,
  osd_snap_trim_sleep_hdd: 0,
};

const osdsAre = ({ trial, cluster }, what, isSo) => trial.until(what, async () => isSo(await cluster.osdsUp()), 1500);

async function awaitRecovery(world) {
  await osdsAre(world, 'all OSDs to be up', (up) => up.every(Boolean));
  await world.hub.requireAllAnswer();
}

/** Work must go on with the two others. */
async function loseOneOsd(world, random, lose, bringBack) {
  const id = random.below(OSD_COUNT);
  await lose(id);
  await osdsAre(world, `osd.${id} to be marked down`, (up) => !up[id]);
  world.trial.note(`osd.${id} is down`);
  await world.hub.requireAllAnswer();
  await world.trial.sleep(random.below(3000));
  await bringBack(id);
  await awaitRecovery(world);
}

export const CLUSTER_ACTIONS = {
  'kill an OSD': (world, random) => loseOneOsd(world, random, world.cluster.killOsd, world.cluster.startOsd),

  'freeze an OSD': (world, random) => loseOneOsd(world, random, world.cluster.freezeOsd, world.cluster.thawOsd),

  /** No write can finish, so the file's answers cannot be owed to the end of the stall. */
  async 'freeze two OSDs'(world, random) {
    const { cluster, trial, hub } = world;
    const first = random.below(OSD_COUNT);
    const ids = [first, (first + 1) % OSD_COUNT];
    await Promise.all(ids.map((id) => cluster.freezeOsd(id)));
    await trial.sleep(1000 + random.below(2000));
    await hub.requireFileAnswers();
    await Promise.all(ids.map(cluster.thawOsd));
    await awaitRecovery(world);
  },
};
