/** One image with the gateway that writes it, in one cache mode. Actions take turns at a site; sites run side by side. */
import assert from 'node:assert/strict';
import { dirname, join } from 'node:path';
import { mountPoint } from '../support/mount.js';
import { Writer } from './clients/writer.js';

export const EXPORT = 'volume';
const MAX_SNAPSHOTS = 4;

export class Site {
  image;
  gateway;
  writer;
  /** A gateway's files are beside its mount point. Of the two, one is for a successor that starts early. */
  #mountPoints;
  #hostNumber = 0;
  #bansWatching = false;
  #watchingVisits = 0;

  constructor(world, cacheMode) {
    Object.assign(this, { world, cacheMode, random: world.trial.newRandom() });
    this.#mountPoints = [mountPoint(world.t), mountPoint(world.t)];
  }

  async open() {
    this.image = await this.world.images.create(this.cacheMode, this.random);
    await this.connect(await this.startGateway());
    await this.keepSnapshots();
  }

  get #exports() {
    return { [EXPORT]: `rbd:rbd/${this.image.name}` };
  }

  startGateway({ isBeside = false, isOnAnotherHost = false, standby = false, args } = {}) {
    if (isBeside) this.#mountPoints.reverse();
    if (isOnAnotherHost) this.#hostNumber++;
    const { world, cacheMode, random } = this;
    const [mount] = this.#mountPoints;
    return world.gateways.start(cacheMode, {
      folder: dirname(mount),
      stateFolder: join(world.folder, `host-${cacheMode}-${this.#hostNumber}`),
      settings: { mount, standby, workers: 1 + random.below(2), 'cache-mode': cacheMode, exports: this.#exports },
      args,
    });
  }

  /** Resolves to undefined if the gateway does not serve the image yet. */
  async #enter(gateway) {
    const { trial } = this.world;
    let doors = [];
    try {
      doors = await this.world.doors.openForWriting(gateway, EXPORT, this.random);
      this.writer?.supersede();
      return { doors, content: await doors[0].read(0, doors[0].sizeBytes) };
    } catch (error) {
      trial.note(`${gateway.label} does not serve: ${error.message}`);
      await Promise.all(doors.map((door) => door.close()));
      return undefined;
    }
  }

  /** Waits until `gateway` serves the image, checks that nothing promised is lost, and puts load on it. */
  async connect(gateway) {
    const { world, cacheMode, random, writer: previous } = this;
    const { trial } = world;
    const { ledger } = this.image;
    const { doors, content } = await trial.until(`${gateway.label} to serve`, () => this.#enter(gateway), 1000);
    const lostBlocks = ledger.settle(content, previous?.ledger === ledger ? previous.answered : undefined);
    trial.note(`${gateway.label} serves ${ledger.label}; ${lostBlocks} unflushed blocks were lost`);
    await this.#judgeFirstFlush(doors[0], lostBlocks);
    this.gateway = gateway;
    this.writer = new Writer(trial, { label: gateway.label, ledger, doors, cacheMode, random }).start();
    await this.writer.progress();
  }

  /** Whichever gateway serves after writes were lost must tell of it, by one flush that fails. */
  async #judgeFirstFlush(door, lostBlocks) {
    const hasFailed = await this.world.trial.inTime('the first flush', door.flush()).then(
      () => false,
      () => true,
    );
    assert.ok(hasFailed || lostBlocks === 0, 'no flush told of the lost writes');
    assert.ok(!hasFailed || this.cacheMode === 'writeback', 'a flush failed, with nothing to lose');
  }

  /** Takes the image out of the gateway's configuration, under load. */
  async withdraw() {
    await this.writer.brace();
    await this.gateway.reload({});
    await this.writer.drained();
    await this.writer.close();
  }

  /** Serves what the image's name means now. */
  async reload() {
    await this.gateway.reload(this.#exports);
    await this.connect(this.gateway);
  }

  /** Like `reload`, but resolves to false if the gateway refuses the image. */
  async tryReload() {
    const isAccepted = await this.gateway.tryReload(this.#exports);
    if (isAccepted) await this.connect(this.gateway);
    return isAccepted;
  }

  /** Resolves to IMAGE@SNAPSHOT. */
  snapshot(name) {
    return this.world.images.snapshot(this.image, this.writer.answered, name);
  }

  /** Leaves enough for an increment, and not too many. */
  async keepSnapshots() {
    const { image } = this;
    while (image.snapshots.length > MAX_SNAPSHOTS) await this.world.images.removeSnapshot(image, image.snapshots[0]);
    while (image.snapshots.length < 2) {
      await this.writer.progress();
      await this.snapshot();
    }
  }

  /** Lets a client from outside use the image, with a key that the moment allows. Resolves to what `work` does. */
  async visit(wantedKey, work) {
    const key = this.#bansWatching ? 'unwatched' : wantedKey;
    if (key === 'unwatched') return work(key);
    this.#watchingVisits++;
    return work(key).finally(() => this.#watchingVisits--);
  }

  /** Runs `work` while no visitor watches the image. */
  async withoutWatchers(work) {
    this.#bansWatching = true;
    await this.world.trial.until('visitors to leave', () => this.#watchingVisits === 0);
    await work();
    this.#bansWatching = false;
  }

  async close() {
    await this.writer.stop();
    await this.gateway.stop();
    await this.world.images.audit(this.image.name);
  }
}
