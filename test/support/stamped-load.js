import assert from 'node:assert/strict';
import { Flag } from './nbd-wire.js';
import { Random } from './random.js';
import { seededBytes } from './scratch.js';

const BLOCK_BYTES = 4096;
const NOISE = seededBytes('stamps', 65536 + BLOCK_BYTES);
const ZEROES = Buffer.alloc(BLOCK_BYTES);

function contentOf(block, version) {
  if (version === 0) return ZEROES;
  const content = Buffer.from(NOISE.subarray((version * 31 + block) % 65536).subarray(0, BLOCK_BYTES));
  content.writeUInt32LE(version);
  content.writeUInt32LE(block, 4);
  return content;
}

/** Writes numbered versions of blocks, and remembers which the server must have: it outlives connections. */
export class StampedLoad {
  answeredWrites = 0;
  checkedReads = 0;
  #random = new Random(1);
  #busy = new Set();
  #isRunning = false;

  /** The blocks start at `offset` and are zero. */
  constructor(blockCount, offset = 0) {
    this.offset = offset;
    this.sent = new Uint32Array(blockCount);
    this.answered = new Uint32Array(blockCount);
    this.flushed = new Uint32Array(blockCount);
  }

  #check(block, bytes, oldest) {
    const version = bytes.readUInt32LE();
    assert.ok(
      version >= oldest && version <= this.sent[block],
      `block ${block} has version ${version}, not ${oldest} to ${this.sent[block]}`,
    );
    assert.ok(bytes.equals(contentOf(block, version)), `block ${block} is whole`);
    return version;
  }

  async #operate(client, block) {
    const offset = this.offset + block * BLOCK_BYTES;
    if (this.#random.chance(0.005)) {
      const covered = this.answered.slice();
      await client.flush();
      this.flushed = this.flushed.map((version, each) => Math.max(version, covered[each]));
    } else if (this.#random.chance(0.3)) {
      this.#check(block, await client.read(offset, BLOCK_BYTES), this.answered[block]);
      this.checkedReads++;
    } else {
      const [version, isForced] = [++this.sent[block], this.#random.chance(0.005)];
      await client.write(offset, contentOf(block, version), isForced ? Flag.FUA : 0);
      this.answered[block] = version;
      if (isForced) this.flushed[block] = version;
      this.answeredWrites++;
    }
  }

  /** Runs until `stop` or until the connections close. Rejects on an error reply or a wrong byte. */
  async run(clients, depth = 8) {
    this.#isRunning = true;
    const lane = async (client) => {
      while (this.#isRunning && !client.socket.closed) {
        const block = this.#random.below(this.sent.length);
        if (this.#busy.has(block)) continue;
        this.#busy.add(block);
        await this.#operate(client, block)
          .catch((error) => assert.ok(client.socket.closed && error.message === 'the connection closed', error))
          .finally(() => this.#busy.delete(block));
      }
    };
    await Promise.all(clients.flatMap((client) => Array.from({ length: depth }, () => lane(client))));
  }

  stop() {
    this.#isRunning = false;
  }

  /** Checks that every block is at least as new as its last write that was 'answered', or 'flushed'. */
  async verify(client, promise) {
    const bytes = await client.read(this.offset, this.sent.length * BLOCK_BYTES);
    for (let block = 0; block < this.sent.length; block++) {
      this.answered[block] = this.#check(
        block,
        bytes.subarray(block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES),
        this[promise][block],
      );
    }
  }
}
