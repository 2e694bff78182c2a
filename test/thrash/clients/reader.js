/** A client of a read-only export, who found an image or snapshot by its name. */
import { MAX_BLOCKS } from '../judge/ledger.js';
import { BLOCK_BYTES } from '../judge/stamps.js';
import { mapOrGiveUp } from './doors.js';

const MAX_READ_BLOCKS = 64;

export class Reader {
  hasFailed = false;

  /** Resolves to undefined if it is refused. */
  static async open({ trial, names }, name, label, openDoor) {
    const refused = (error) => trial.note(`${label} was refused: ${error.message}`);
    const { result: door, lookup } = await names.lookUp(name, () => trial.inTime(label, openDoor()).catch(refused));
    return door && new Reader(trial, label, door, lookup);
  }

  constructor(trial, label, door, lookup) {
    Object.assign(this, { trial, label, door, lookup });
    if (door.sizeBytes !== undefined) this.#judged(() => lookup.judgeSize(door.sizeBytes));
  }

  #judged(judge) {
    try {
      judge();
    } catch (error) {
      throw new Error(`${this.label}: ${error.message}`, { cause: error });
    }
  }

  /** Resolves to undefined after an error that the reader had to expect. */
  #answerTo(request) {
    return this.trial.inTime(this.label, request).catch((error) => {
      if (!this.lookup.mayFail) throw new Error(`${this.label} failed on a healthy volume: ${error.message}`);
      if (!this.hasFailed) this.trial.note(`${this.label} failed, as it may: ${error.message}`);
      this.hasFailed = true;
      this.trial.count('errors for readers of what had gone');
    });
  }

  async #read(offset, length) {
    const judge = this.lookup.beginRead();
    const bytes = await this.#answerTo(this.door.read(offset, length));
    if (bytes === undefined) return;
    this.#judged(() => judge(offset, bytes, length));
    this.trial.count(`reads of ${this.lookup.name.includes('@') ? 'snapshots' : 'live images'} over ${this.door.kind}`);
  }

  async #map() {
    const judge = this.lookup.beginRead();
    for (const { offset, length } of (await this.#answerTo(mapOrGiveUp(this.door, 0, this.door.sizeBytes))) ?? []) {
      this.#judged(() => judge(offset, Buffer.alloc(length)));
      this.trial.count('holes in maps');
    }
  }

  /** A file does not tell its size, but may be read past its end. */
  get #sizeBytes() {
    return this.door.sizeBytes ?? MAX_BLOCKS * BLOCK_BYTES;
  }

  readSome(random) {
    if (this.door.zeroRanges && random.chance(0.05)) return this.#map();
    const offset = random.below(this.#sizeBytes / BLOCK_BYTES) * BLOCK_BYTES;
    return this.#read(offset, Math.min((1 + random.below(MAX_READ_BLOCKS)) * BLOCK_BYTES, this.#sizeBytes - offset));
  }

  /** In pieces, since a file's read that fails halfway would be cut short and not fail. */
  async readAll() {
    const pieceBytes = 2 * MAX_READ_BLOCKS * BLOCK_BYTES;
    for (let offset = 0; offset < this.#sizeBytes; offset += pieceBytes) {
      await this.#read(offset, Math.min(pieceBytes, this.#sizeBytes - offset));
    }
    if (this.door.zeroRanges) await this.#map();
  }

  close() {
    return this.door.close();
  }
}
