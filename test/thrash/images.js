/** Changes images with Ceph's own tools, and keeps the judge's names and ledgers in step. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '../../scripts/lib/run.js';
import { MIB } from '../support/scratch.js';
import { Ledger, MAX_BLOCKS } from './judge/ledger.js';
import { Snapshot } from './judge/snapshot.js';
import { BLOCK_BYTES } from './judge/stamps.js';

/** Ceph tells a client of changes only if its key may watch, and will not remove or migrate an image that is watched. */
export const KEYS = ['watching', 'unwatched'];

const LAYOUTS = [
  ['--object-size=128K'],
  ['--object-size=1M'],
  ['--object-size=256K', '--stripe-unit=64K', '--stripe-count=3'],
];
const ATTEMPTS = 5;

/** The [name, meaning] of an image and of each of its snapshots. */
const namesOf = ({ name, ledger, snapshots }) => [
  [name, ledger],
  ...snapshots.map((snapshot) => [`${name}@${snapshot.name}`, snapshot]),
];

/** An image is `{ name, ledger, snapshots }`, with its snapshots from the oldest to the newest. */
export class Images {
  #lastNumber = 0;

  constructor({ trial, cluster, names, folder }) {
    Object.assign(this, { trial, cluster, names });
    this.keyring = join(folder, 'reader.keyring');
    this.toolKeyring = join(folder, 'tool.keyring');
  }

  /**
   * A stall can make a tool give up, perhaps with its work done. It is then run again, and says `ifDone`.
   * A tool that says `ifAbsent` has nothing to report.
   */
  async #run(program, args, { ifDone, ifAbsent, ...options } = {}) {
    const { trial, cluster } = this;
    const label = `${program} ${args.join(' ')}`;
    for (let count = 1; ; count++) {
      const running = attempt(program, args, {
        ...options,
        env: cluster.env,
        signal: trial.signal,
        killSignal: 'SIGKILL',
      });
      const { status, stdout, stderr } = await trial.inTime(label, running);
      if (status === 0 || (count > 1 && ifDone?.test(stderr))) return stdout;
      if (ifAbsent?.test(stderr)) return undefined;
      if (count === ATTEMPTS) throw new Error(`${label} ended with ${status}:\n${stderr}`);
      if (/blocklist/.test(stderr)) trial.count('attempts of rbd to fence a gateway');
      trial.note(`${label} ended with ${status}: ${stderr}`);
      await trial.sleep(2000);
    }
  }

  /**
   * `rbd` fences a lock's owner if it finds no watch of it, as while librbd renews that. With a key that may not fence,
   * it fails instead and is run again, so that a gateway is fenced only when the driver means it to be.
   */
  #change(args, options) {
    this.trial.note(`rbd ${args.join(' ')}`);
    return this.#run('rbd', [...args, '--id=tool', `--keyring=${this.toolKeyring}`], options);
  }

  async #ask(args) {
    return JSON.parse(await this.#run('rbd', [...args, '--format=json']));
  }

  async createKeys() {
    const create = (user, mon, osd) => this.#run('ceph', ['auth', 'get-or-create', user, 'mon', mon, 'osd', osd]);
    writeFileSync(this.keyring, await create('client.reader', 'profile rbd', 'profile rbd-read-only'));
    writeFileSync(this.toolKeyring, await create('client.tool', 'allow r', 'profile rbd'));
  }

  settingsFor(key) {
    return key === 'unwatched' ? { id: 'reader', keyring: this.keyring } : {};
  }

  flagsFor(key) {
    return Object.entries(this.settingsFor(key)).map(([flag, value]) => `--${flag}=${value}`);
  }

  newName(stem) {
    return `${stem}-${++this.#lastNumber}`;
  }

  newLedger() {
    return new Ledger(++this.#lastNumber, 4 * MIB);
  }

  export(name) {
    return this.#run('rbd', ['export', '--no-progress', name, '-'], { encoding: 'buffer' });
  }

  /** Checks, without Blockgate, that Ceph has all that was promised. */
  async audit(name) {
    const { result, lookup } = await this.names.lookUp(name, () => this.export(name));
    lookup.judgeCopy(result);
    this.trial.count('audits by rbd export');
  }

  /** It is filled under another name, so that its own never stands for half of it. */
  async create(name, random) {
    const image = { name: this.newName('draft'), ledger: this.newLedger(), snapshots: [] };
    const input = image.ledger.fill(random);
    await this.#change(['import', '--no-progress', ...random.pick(LAYOUTS), '-', image.name], { input });
    this.#addNames(image);
    await this.rename(image, name);
    return image;
  }

  #addNames(image) {
    for (const [name, meaning] of namesOf(image)) this.names.add(name, meaning);
  }

  #dropNames(image) {
    for (const [name, meaning] of namesOf(image)) this.names.drop(name, meaning);
  }

  async rename(image, name) {
    this.#addNames({ ...image, name });
    await this.#change(['rename', image.name, name], { ifDone: /No such file/ });
    this.#dropNames(image);
    image.name = name;
  }

  resize({ name, ledger }, sizeBytes) {
    const args = ['resize', '--no-progress', '--allow-shrink', `--size=${sizeBytes}B`, name];
    return ledger.resize(sizeBytes, () => this.#change(args, { ifDone: /equal to original size/ }));
  }

  /** The snapshot must hold all that the image's writer has `answered`, flushed or not. */
  async snapshot(image, answered, snapshotName = this.newName('snap')) {
    const snapshot = new Snapshot(snapshotName, image.ledger, answered);
    const name = `${image.name}@${snapshotName}`;
    this.names.add(name, snapshot);
    await this.#change(['snap', 'create', '--no-progress', name], { ifDone: /exists/ });
    snapshot.pin(await this.export(name));
    image.snapshots.push(snapshot);
    this.trial.count('snapshots taken under load');
    return name;
  }

  async removeSnapshot(image, snapshot) {
    const name = `${image.name}@${snapshot.name}`;
    snapshot.mayFail = true;
    await this.#change(['snap', 'rm', '--no-progress', name], { ifDone: /No such file/ });
    image.snapshots = image.snapshots.filter((each) => each !== snapshot);
    this.names.drop(name, snapshot);
  }

  #unwatched(name) {
    const isUnwatched = async () => (await this.#ask(['status', name])).watchers.length === 0;
    return this.trial.until(`the last watcher of ${name} to leave`, isUnwatched, 500);
  }

  async removeByName(name) {
    await this.#unwatched(name);
    await this.#change(['rm', '--no-progress', name], { ifDone: /No such file/ });
  }

  async remove(image) {
    for (const snapshot of image.snapshots) await this.removeSnapshot(image, snapshot);
    image.ledger.mayFail = true;
    await this.removeByName(image.name);
    this.#dropNames(image);
  }

  flatten(name) {
    return this.#change(['flatten', '--no-progress', name], { ifDone: /no parent|Invalid argument/ });
  }

  /** Resolves once no object of the image names a snapshot that has been removed. */
  async #trimmed(name) {
    const { block_name_prefix: prefix, object_size: objectBytes } = await this.#ask(['info', name]);
    const knownIds = (await this.#ask(['snap', 'ls', '--all', name])).map(({ id }) => id);
    const isTrimmed = async (object) => {
      const args = ['--pool=rbd', '--format=json', 'listsnaps', object];
      const listing = await this.#run('rados', args, { ifAbsent: /No such file/ });
      const clones = listing === undefined ? [] : JSON.parse(listing).clones;
      return clones.every(({ snapshots }) => snapshots.every(({ id }) => knownIds.includes(id)));
    };
    for (let number = 0; number < (MAX_BLOCKS * BLOCK_BYTES) / objectBytes; number++) {
      const object = `${prefix}.${number.toString(16).padStart(16, '0')}`;
      await this.trial.until(`the OSDs to trim ${object}`, () => isTrimmed(object), 500);
    }
  }

  /** The name passes to a new image. Those who have the old one open keep its bytes as they are now, or fail. */
  async prepareMigration(image) {
    // librbd 16 would copy zeroes for what a snapshot shares with a newer one that is removed but not yet trimmed.
    if (image.snapshots.length > 0) await this.#trimmed(image.name);
    await this.#unwatched(image.name);
    const [source, target] = [image.ledger, image.ledger.fork()];
    image.ledger = target;
    for (const meaning of [source, target, ...image.snapshots]) meaning.mayFail = true;
    this.names.add(image.name, target);
    await this.#change(['migration', 'prepare', image.name]);
    this.names.drop(image.name, source);
  }

  async finishMigration(image) {
    for (const snapshot of image.snapshots) snapshot.mayFail = true;
    await this.#change(['migration', 'execute', '--no-progress', image.name]);
    await this.#change(['migration', 'commit', '--no-progress', image.name]);
  }

  async blocklistOwner({ name }) {
    const [{ address }] = await this.#ask(['lock', 'ls', name]);
    this.trial.note(`ceph osd blocklist add ${address}`);
    await this.#run('ceph', ['osd', 'blocklist', 'add', address]);
  }
}
