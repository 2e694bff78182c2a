import assert from 'node:assert/strict';

/**
 * What each part of the disk may hold, judged only by what clients sent and were answered.
 *
 * All requests start and end at `cuts`, so the cell between two cuts always holds the bytes of one change.
 * A change is ruled out for a reader once a later one, sent after it ended, was answered before the read began.
 */
export class History {
  #clock = 0;
  #cells;
  #openReads = new Set();
  #unflushed = [];

  constructor(cuts, initialBytes) {
    this.cuts = cuts;
    const initial = { offset: 0, bytes: initialBytes, sentAt: 0, endedAt: 0, answeredAt: 0, durableAt: 0 };
    this.#cells = cuts.slice(1).map(() => [initial]);
  }

  #cellsOf(offset, length) {
    const cells = [];
    for (let cell = this.cuts.indexOf(offset); this.cuts[cell] < offset + length; cell++) cells.push(cell);
    return cells;
  }

  /** Returns the function to call with the outcome: 'answered', 'durable', or 'unknown' after a failure or a hang-up. */
  beginChange(offset, bytes) {
    const change = {
      offset,
      bytes,
      sentAt: ++this.#clock,
      endedAt: Infinity,
      answeredAt: Infinity,
      durableAt: Infinity,
    };
    const oldestRead = Math.min(this.#clock, ...this.#openReads);
    for (const cell of this.#cellsOf(offset, bytes.length)) {
      this.#cells[cell] = [...this.#candidates(cell, 'durableAt', oldestRead), change];
    }
    return (outcome) => {
      change.endedAt = ++this.#clock;
      if (outcome !== 'unknown') change.answeredAt = this.#clock;
      if (outcome === 'durable') change.durableAt = this.#clock;
      if (outcome === 'answered') this.#unflushed.push(change);
    };
  }

  /** Returns the function to call if the flush succeeds. */
  beginFlush() {
    const sentAt = ++this.#clock;
    return () => {
      for (const change of this.#unflushed) if (change.answeredAt < sentAt) change.durableAt = ++this.#clock;
      this.#unflushed = this.#unflushed.filter(({ durableAt }) => durableAt === Infinity);
    };
  }

  /** Returns the function to call with the [offset, bytes] pieces that the server vouched for. */
  beginRead() {
    const sentAt = ++this.#clock;
    this.#openReads.add(sentAt);
    return (pieces) => {
      this.#openReads.delete(sentAt);
      for (const [offset, bytes] of pieces)
        this.#check(offset, bytes, 'answeredAt', sentAt, 'a read returns the latest answered write');
    };
  }

  checkAfterKill(image) {
    this.#check(0, image, 'answeredAt', Infinity, 'an answered write survives a kill');
  }

  checkAfterPowerCut(image) {
    this.#check(0, image, 'durableAt', Infinity, 'a flushed write survives a power cut');
  }

  #candidates(cell, milestone, before) {
    let horizon = -1;
    for (const change of this.#cells[cell]) if (change[milestone] < before) horizon = Math.max(horizon, change.sentAt);
    return this.#cells[cell].filter((change) => change.endedAt >= horizon);
  }

  #check(offset, bytes, milestone, before, promise) {
    for (const cell of this.#cellsOf(offset, bytes.length)) {
      const [start, end] = [this.cuts[cell], this.cuts[cell + 1]];
      const wrote = (change) =>
        bytes.compare(change.bytes, start - change.offset, end - change.offset, start - offset, end - offset) === 0;
      if (!this.#candidates(cell, milestone, before).findLast(wrote))
        assert.fail(`${promise}: bytes ${start} to ${end} are wrong`);
    }
  }
}
