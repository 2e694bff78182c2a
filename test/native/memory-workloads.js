/** Uses memory in the way named by its argument, for a test that chooses the host. Fails if a byte or a count is wrong. */
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { Budget, createSharedBudget } from '#dist/cache/budget.js';
import { PagePool, PageState } from '#dist/cache/page-pool.js';
import { Block } from '#dist/native/arena.js';
import { viewOf } from '#dist/native/ffi.js';
import { libc } from '#dist/native/libc.js';
import { KIB, MIB, PAGE_BYTES, SYSTEM_PAGE_BYTES } from '#dist/native/memory.js';
import { CACHE_MODES, simulate } from '../simulation/simulation.js';

const flag = Block.take(1);
const isResident = (address) => {
  assert.equal(libc.mincore(address - (address % SYSTEM_PAGE_BYTES), 1, flag.address), 0);
  return (flag.bytes[0] & 1) === 1;
};
const isIntact = (address) => viewOf(address, PAGE_BYTES).equals(Buffer.alloc(PAGE_BYTES, 7));
const committedBytes = () => /VmData:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1] * KIB;
const poolOf = (sizeBytes) => {
  const budget = new Budget(createSharedBudget(sizeBytes, 1), 0);
  return { budget, pool: new PagePool(budget) };
};
/** Some scattered among the first half, and none in the second. */
const isKept = (_, index, all) => index < all.length / 2 && index % 3 === 1;

const WORKLOADS = {
  arena() {
    const blocks = Array.from({ length: 4096 }, () => Block.take(PAGE_BYTES));
    for (const block of blocks) block.bytes.fill(7);
    for (const block of blocks.filter((...each) => !isKept(...each))) block.release();
    // It pushes all other idle blocks out.
    Block.take(64 * MIB).release();
    assert.ok(blocks.filter(isKept).every(({ address }) => isIntact(address)));
    assert.ok(!blocks.slice(2100, 4000).some(({ address }) => isResident(address)));
  },

  pool() {
    const { budget, pool } = poolOf(64 * MIB);
    const pages = Array.from({ length: 4096 }, () => pool.allocate(PageState.CLEAN));
    for (const page of pages) viewOf(pool.addressOf(page), PAGE_BYTES).fill(7);
    for (const page of pages.filter((...each) => !isKept(...each))) pool.drop(page);
    pool.shrink(Infinity);
    assert.ok(pages.filter(isKept).every((page) => isIntact(pool.addressOf(page))));
    const residentBytes = pages.filter((page) => isResident(pool.addressOf(page))).length * PAGE_BYTES;
    assert.ok(residentBytes <= 8 * MIB);
    assert.equal(budget.limitBytes - budget.freeBytes, residentBytes);
  },

  async simulation() {
    for (let seed = 0; seed < 12; seed++)
      await simulate(seed, { cacheMode: CACHE_MODES[1 + (seed % 2)], hasFaults: true, operations: 500 });
  },

  commitment() {
    const before = committedBytes();
    poolOf(1024 * MIB).pool.allocate(PageState.CLEAN);
    for (let bytes = PAGE_BYTES; bytes <= MIB; bytes *= 2) Block.take(bytes);
    assert.ok(committedBytes() - before < 64 * MIB);
  },

  exhaustion() {
    assert.throws(() => {
      for (let count = 0; count < 64; count++) Block.take(1024 * MIB);
    }, /cannot get \d+ more bytes of memory.*--cache-size.*overcommit/);
  },
};

await WORKLOADS[process.argv[2]]();
console.log(SYSTEM_PAGE_BYTES);
