/**
 * What an image may hold. Each block has numbered versions, and version 0 is zeroes. A read may show any version
 * from the last that was promised when it began to the last that was sent when it ended.
 */
import assert from 'node:assert/strict';
import { MIB } from '../../support/scratch.js';
import { BLOCK_BYTES, blocksOf, describeBlock, isZeroBlock, stampedBlock, stampOf } from './stamps.js';

export const MAX_BLOCKS = (6 * MIB) / BLOCK_BYTES;

export class Ledger {
  /** Set once something is done to the image that entitles its readers to an error. */
  mayFail = false;
  /** Set for a file: the kernel's cache lets a read see part of a write that overlaps it in time. */
  mayInterleave = false;
  /** Every size that it has had, in bytes. */
  sizes;
  /** Where the sizes begin that it may have now: there are two during a resize. */
  #firstCurrentSize = 0;
  #versions = Array.from({ length: MAX_BLOCKS }, () => [{ isZero: true, isLost: false }]);
  #promised = new Uint32Array(MAX_BLOCKS);

  constructor(identity, sizeBytes) {
    this.identity = identity;
    this.sizes = [sizeBytes];
  }

  get label() {
    return `image #${this.identity}`;
  }

  get sizeBytes() {
    return this.sizes.at(-1);
  }

  /** Notes a change that is about to be sent. One that `isLost` must never show. */
  send(firstBlock, blockCount, { isZero = false, isLost = false } = {}) {
    const stamps = Array.from({ length: blockCount }, (_, index) => {
      const block = firstBlock + index;
      return { identity: this.identity, block, version: this.#versions[block].push({ isZero, isLost }) - 1 };
    });
    return { stamps, bytes: isZero ? undefined : Buffer.concat(stamps.map(stampedBlock)) };
  }

  /** From now on the block is at least this new, whatever crashes. */
  promise({ block, version }) {
    const { isLost } = this.#versions[block][version];
    assert.ok(!isLost, `version ${version} of block ${block} of ${this.label} was promised, but is lost`);
    this.#promised[block] = Math.max(this.#promised[block], version);
  }

  /** Makes the content of a new image: data, with holes both smaller and larger than an object. */
  fill(random) {
    const content = Buffer.alloc(this.sizeBytes);
    const blockCount = this.sizeBytes / BLOCK_BYTES;
    for (let block = 0; block < blockCount; block += random.below(70)) {
      const { stamps, bytes } = this.send(block, Math.min(1 + random.below(200), blockCount - block));
      bytes.copy(content, block * BLOCK_BYTES);
      for (const stamp of stamps) this.promise(stamp);
      block += stamps.length;
    }
    return content;
  }

  /** Resizes by `work`. What is cut off comes back as zeroes. */
  async resize(sizeBytes, work) {
    const cutBlocks = Math.max(0, this.sizeBytes - sizeBytes) / BLOCK_BYTES;
    const { stamps } = this.send(sizeBytes / BLOCK_BYTES, cutBlocks, { isZero: true });
    this.mayFail ||= cutBlocks > 0;
    this.sizes.push(sizeBytes);
    await work();
    this.#firstCurrentSize = this.sizes.length - 1;
    for (const stamp of stamps) this.promise(stamp);
  }

  /** The ledger of a second image that starts out as this one. */
  fork() {
    const twin = new Ledger(this.identity, this.sizeBytes);
    twin.#versions = structuredClone(this.#versions);
    twin.#promised = this.#promised.slice();
    return twin;
  }

  /** The versions from `oldest` on that `bytes` could be. Zeroes can be several. */
  #versionsLike(block, bytes, oldest, allowsLost = false) {
    const versions = this.#versions[block] ?? [];
    const isLike = (version, isZero) =>
      versions[version]?.isZero === isZero && (allowsLost || !versions[version].isLost);
    if (isZeroBlock(bytes)) return [...versions.keys()].slice(oldest).filter((version) => isLike(version, true));
    const stamp = stampOf(bytes);
    const isOurs = stamp?.identity === this.identity && stamp.block === block;
    return isOurs && stamp.version >= oldest && isLike(stamp.version, false) ? [stamp.version] : [];
  }

  /** Whether each byte is that of a version from `oldest` on. Unless a change was in flight, there is only one such. */
  #isMixOfVersions(block, bytes, oldest) {
    const contents = (this.#versions[block] ?? []).flatMap(({ isZero, isLost }, version) => {
      if (version < oldest || isLost) return [];
      return [isZero ? Buffer.alloc(BLOCK_BYTES) : stampedBlock({ identity: this.identity, block, version })];
    });
    return bytes.every((byte, at) => contents.some((content) => content[at] === byte));
  }

  /** Call it as a read begins. Through the gateway that writes, what that has `answered` must show too. */
  expect(answered) {
    const oldest = this.#promised.map((version, block) => Math.max(version, answered?.[block] ?? 0));
    const firstSize = this.#firstCurrentSize;
    return {
      sizes: () => this.sizes.slice(firstSize),
      faultIn: (offset, bytes, { allowsLost } = {}) => {
        for (const [block, piece] of blocksOf(offset, bytes)) {
          if (this.#versionsLike(block, piece, oldest[block], allowsLost).length > 0) continue;
          if (this.mayInterleave && this.#isMixOfVersions(block, piece, oldest[block])) continue;
          const allowed = (this.#versions[block] ?? []).flatMap(({ isZero, isLost }, version) =>
            version < oldest[block] || isLost ? [] : `${version}${isZero ? ' (zeroes)' : ''}`,
          );
          return `block ${block} of ${this.label} holds ${describeBlock(piece)}, not version ${allowed.join(' or ')}`;
        }
        return undefined;
      },
    };
  }

  /**
   * Judges all that a new writer finds. That decides the writes that were in doubt: those that it does not find
   * must never turn up. Returns how many blocks are older than the last writer had `answered`.
   */
  settle(content, answered) {
    assert.equal(content.length, this.sizeBytes, `the size of ${this.label}`);
    assert.ifError(this.expect().faultIn(0, content));
    let lostBlocks = 0;
    for (const [block, piece] of blocksOf(0, content)) {
      const found = this.#versionsLike(block, piece, this.#promised[block]);
      this.#promised[block] = found[0];
      for (const later of this.#versions[block].slice(found.at(-1) + 1)) later.isLost = true;
      if (found.at(-1) < answered?.[block]) lostBlocks++;
    }
    return lostBlocks;
  }
}
