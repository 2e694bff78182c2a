import assert from 'node:assert/strict';
import { PAGE, PAGE_COUNT } from './cluster.js';

const PAGES = Array.from({ length: PAGE_COUNT }, (_, page) => page);

export const stampOn = (bytes, page) => bytes.readUInt32LE(page * PAGE);

/** Judges what each gateway finds in the image by what the one before had answered. */
export class Handovers {
  /** Set while whatever happens must cost no answered write, and raise no alarm. */
  mustBeLossless = false;
  totals = { losses: 0, replays: 0 };
  /** By page, the stamps that the last gateway's client may read. */
  #stamps = PAGES.map(() => [0]);
  #epoch = '';
  #isLossUnreported = false;
  #bytesLeftByStranger;

  constructor(cacheMode) {
    this.cacheMode = cacheMode;
  }

  #lacksAnsweredWrites(bytes) {
    return PAGES.some((page) => !this.#stamps[page].includes(stampOn(bytes, page)));
  }

  noteStranger(bytes, page) {
    this.#stamps[page] = [stampOn(bytes, page)];
    this.#bytesLeftByStranger = Buffer.from(bytes);
  }

  /** A gateway begins to serve. Returns the stamps for it to keep up to date. */
  begin({ bytes, mark }, bytesAtStart) {
    const isUntouched = this.#bytesLeftByStranger?.equals(bytes) ?? true;
    assert.ok(isUntouched, 'nothing is replayed once another client has held the image');
    for (const page of PAGES) {
      const stamp = stampOn(bytes, page);
      const isSound = stamp === stampOn(bytesAtStart, page) || this.#stamps[page].includes(stamp);
      assert.ok(isSound, 'a replay writes only the latest answered data');
    }
    const [hasLost, isNewEpoch] = [this.#lacksAnsweredWrites(bytes), mark.epoch !== this.#epoch];
    if (this.mustBeLossless || this.cacheMode !== 'writeback') {
      assert.ok(!hasLost, 'answered writes are in place before a gateway serves');
      assert.ok(!isNewEpoch, 'the epoch stays while nothing can be lost');
    }
    assert.ok(isNewEpoch || !hasLost, 'a loss changes the epoch');
    if (hasLost) this.totals.losses++;
    else if (this.#lacksAnsweredWrites(bytesAtStart)) this.totals.replays++;
    this.#isLossUnreported ||= hasLost;
    this.#epoch = mark.epoch;
    this.#bytesLeftByStranger = undefined;
    this.#stamps = PAGES.map((page) => [stampOn(bytes, page)]);
    return this.#stamps;
  }

  noteFlush(stamps, errno) {
    if (stamps !== this.#stamps) return;
    assert.ok(errno !== 0 || !this.#isLossUnreported, 'no flush succeeds over a lost write');
    this.#isLossUnreported = false;
  }
}
