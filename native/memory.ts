/** Memory outside the JS heap, at addresses that librbd, the kernel and every thread can use. */
import { systemError } from './errors.js';
import { type Address, orErrno, viewOf } from './ffi.js';
import { declareResource } from './leftovers.js';
import { libc } from './libc.js';

export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;
/** The unit of the cache and of buffers, on every host. */
export const PAGE_BYTES = 4 * KIB;
/**
 * The kernel's unit for mapping memory and caching files: 16 or 64 KiB on some arm64 hosts.
 * Tests get another size by running a process in the environment of `withPageSize` (test/support/other-hosts.js).
 */
export const SYSTEM_PAGE_BYTES = libc.pageBytes();

export const Protection = { NONE: 0, READ: 1, READ_WRITE: 3 } as const;
export const MAP_SHARED = 1;
const MAP_PRIVATE_ANONYMOUS_NORESERVE = 0x4022;
const MADV_DONTNEED = 4;
const MADV_HUGEPAGE = 14;
const MADV_NOHUGEPAGE = 15;
const MADV_POPULATE_WRITE = 23;

const HUGE_PAGE_BYTES = 2 * MIB;

function checkGranted(result: number, length: number): number {
  const outcome = orErrno(result);
  if (outcome >= 0) return outcome;
  const remedy = 'Lower --cache-size or --workers, or raise the limit: see `ulimit -d -v` and vm.overcommit_memory';
  throw systemError(-outcome, `get ${length} more bytes of memory`, remedy);
}

/**
 * Zero-filled address space for the life of the thread. Only what `commit` has covered may be touched, and only
 * that counts against the limits of a host that does not overcommit. A page is resident once it is touched.
 */
export class Reservation {
  readonly address: Address;
  readonly #length: number;
  readonly #stepBytes: number;
  #committedBytes = 0;

  /** `stepBytes` are committed at a time. The default leaves room for a huge page. */
  constructor(minBytes: number, stepBytes = HUGE_PAGE_BYTES) {
    const length = alignUp(minBytes, SYSTEM_PAGE_BYTES);
    this.address = checkGranted(libc.mmap(0, length, Protection.NONE, MAP_PRIVATE_ANONYMOUS_NORESERVE, -1, 0), length);
    this.#length = length;
    this.#stepBytes = alignUp(stepBytes, SYSTEM_PAGE_BYTES);
    allowHugePages(this.address, length, false);
    declareResource({ kind: 'memory', address: this.address, length });
  }

  /** Makes the first `usedBytes` usable. */
  commit(usedBytes: number): void {
    if (usedBytes <= this.#committedBytes) return;
    const endBytes = Math.min(alignUp(this.address + usedBytes, this.#stepBytes) - this.address, this.#length);
    const addedBytes = endBytes - this.#committedBytes;
    checkGranted(libc.mprotect(this.address + this.#committedBytes, addedBytes, Protection.READ_WRITE), addedBytes);
    this.#committedBytes = endBytes;
  }
}

/** A `Reservation` that is usable all at once. */
export function reserveMemory(length: number): Address {
  const reservation = new Reservation(length);
  reservation.commit(length);
  return reservation.address;
}

/**
 * Huge pages are far cheaper to touch, but make 2 MiB resident at a time, so they suit only dense use.
 * Where pages are larger they have 32 or 512 MiB, and suit nothing.
 */
export function allowHugePages(address: Address, length: number, isAllowed: boolean): void {
  libc.madvise(address, length, isAllowed && SYSTEM_PAGE_BYTES === PAGE_BYTES ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

/** Gives back the system's pages that lie wholly inside the range. They stay addressable, and read as zeroes. */
export function returnMemory(address: Address, length: number): void {
  // The kernel would round the length up, and so zero what follows.
  const start = alignUp(address, SYSTEM_PAGE_BYTES);
  const end = alignDown(address + length, SYSTEM_PAGE_BYTES);
  if (end > start) libc.madvise(start, end - start, MADV_DONTNEED);
}

/** Maps a range's pages in one go, which is cheaper than a fault for each. Before Linux 5.14 it does nothing. */
export function populate(address: Address, length: number): void {
  const start = alignDown(address, SYSTEM_PAGE_BYTES);
  libc.madvise(start, address + length - start, MADV_POPULATE_WRITE);
}

export function isAllZero(address: Address, length: number): boolean {
  const head = Math.min(length, ZEROES_BYTES);
  if (libc.memcmp(address, zeroes(), head) !== 0) return false;
  return length === head || libc.memcmp(address, address + head, length - head) === 0;
}

export const ZEROES_BYTES = 4 * MIB;
let zeroesAddress = 0;

/** `ZEROES_BYTES` of zeroes, to write from. Never write to them. */
export function zeroes(): Address {
  zeroesAddress ||= reserveMemory(ZEROES_BYTES);
  return zeroesAddress;
}

/** Stores a number of up to 53 bits as a little-endian 64-bit integer, without a BigInt. */
export function setUint64LE(view: DataView, at: number, value: number): void {
  view.setUint32(at, value >>> 0, true);
  view.setUint32(at + 4, (value / 2 ** 32) >>> 0, true);
}

export function getUint64LE(view: DataView, at: number): number {
  return view.getUint32(at + 4, true) * 2 ** 32 + view.getUint32(at, true);
}

export function dataViewOf(address: Address, length: number): DataView {
  return new DataView(viewOf(address, length).buffer);
}

export function alignDown(value: number, unit: number): number {
  return value - (value % unit);
}

export function alignUp(value: number, unit: number): number {
  const remainder = value % unit;
  return remainder === 0 ? value : value + (unit - remainder);
}
