import { crc32 } from 'node:zlib';
import { Journal } from '#dist/cache/journal.js';
import { dataAt, journalBytes, readJournal } from '#dist/cache/journal-format.js';
import { Block } from '#dist/native/arena.js';
import { bytesAt } from '../memory.js';

const CAPACITY_BYTES = journalBytes(1);
const USED_SLOTS = 8;

/** In place of Ceph's, so that the simulation runs without it. */
const checksum = (initial, address, length) => crc32(bytesAt(address, length), initial);

/** A host's tmpfs, which is full now and then. A journal's `user` is the Ceph client that has it locked. */
export class SimulatedJournals {
  #files = new Map();
  #blocks = [];

  constructor(random) {
    this.random = random;
  }

  create(id, user) {
    const block = Block.take(CAPACITY_BYTES);
    const file = { id, user, block, address: block.address, sizeBytes: journalBytes(0) };
    file.shrink = (sizeBytes) => Object.assign(file, { sizeBytes });
    file.grow = (sizeBytes) => sizeBytes <= CAPACITY_BYTES && this.random.chance(0.5) && !!file.shrink(sizeBytes);
    this.#files.set(id, file);
    this.#blocks.push(block);
    return new Journal(file, checksum);
  }

  async claim(id) {
    const file = this.#files.get(id);
    if (file === undefined) throw new Error('there is no such journal');
    if (!file.user.process.isDead && !file.user.isClosed) throw new Error('the journal is in use');
    return { read: () => readJournal(file, id, checksum), release: async () => {} };
  }

  reboot() {
    this.#files.clear();
  }

  damage() {
    for (const { block } of this.#files.values()) {
      for (let slot = 0; slot < USED_SLOTS; slot++) block.bytes[dataAt(slot) + 3] ^= 0x40;
    }
  }

  free() {
    for (const block of this.#blocks.splice(0)) block.release();
  }
}
