/** Memory outside the JS heap, at addresses that librbd, the kernel and every thread can use. */
import { type Address, viewOf } from './ffi.js';
import { declareResource } from './leftovers.js';
import { checked, libc } from './libc.js';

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

export const Protection = { READ: 1, READ_WRITE: 3 } as const;
export const MAP_SHARED = 1;
const MAP_PRIVATE_ANONYMOUS_NORESERVE = 0x4022;
const MADV_DONTNEED = 4;
const MADV_HUGEPAGE = 14;
const MADV_NOHUGEPAGE = 15;

/** Reserves zero-filled address space for the life of the thread. A page costs nothing until touched. */
export function reserveMemory(length: number): Address {
  const address = checked(
    libc.mmap(0, length, Protection.READ_WRITE, MAP_PRIVATE_ANONYMOUS_NORESERVE, -1, 0),
    `reserve ${length} bytes of memory`,
  );
  allowHugePages(address, length, false);
  declareResource({ kind: 'memory', address, length });
  return address;
}

/** Huge pages are far cheaper to touch, but make 2 MiB resident at a time, so they suit only dense use. */
export function allowHugePages(address: Address, length: number, isAllowed: boolean): void {
  libc.madvise(address, length, isAllowed ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

/** Gives whole pages back to the system. They stay addressable, and read as zeroes. */
export function returnMemory(address: Address, length: number): void {
  libc.madvise(address, length, MADV_DONTNEED);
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
