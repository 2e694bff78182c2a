/** Memory for keys. It is never swapped out, is left out of core dumps, and is never seen by the garbage collector. */
import { systemError } from './errors.js';
import { type Address, lazyLibrary, orErrno, viewOf } from './ffi.js';
import { checked, libc } from './libc.js';
import { alignDown, alignUp, getUint64LE, KIB, Protection, SYSTEM_PAGE_BYTES } from './memory.js';

const MAP_PRIVATE_ANONYMOUS = 0x22;
const MADV_DONTDUMP = 16;
const POINTER_BYTES = 8;
/** More than any library needs for the round keys of one cipher. */
const MAX_STATE_BYTES = 2 * KIB;

const calls = lazyLibrary('libc.so.6', 'Blockgate needs glibc', (bind) => ({
  mlock: bind<[Address, number]>('int mlock(uintptr_t, size_t)'),
  munlock: bind<[Address, number]>('int munlock(uintptr_t, size_t)'),
  memmem: bind<[Address, number, Address, number]>('uintptr_t memmem(uintptr_t, size_t, uintptr_t, size_t)'),
  allocatedBytes: bind<[Address]>('size_t malloc_usable_size(uintptr_t)'),
}));

/** Where a secret lies, as plain data that any thread can use. */
export interface SecretPlace {
  readonly address: Address;
  readonly length: number;
}

/** 0, or a negative errno. Success also shows that the range can be read. */
function protect(address: Address, length: number): number {
  const start = alignDown(address, SYSTEM_PAGE_BYTES);
  const spanBytes = alignUp(address + length, SYSTEM_PAGE_BYTES) - start;
  const result = orErrno(calls().mlock(start, spanBytes));
  if (result === 0) libc.madvise(start, spanBytes, MADV_DONTDUMP);
  return result;
}

/** Wiped memory is never unmapped: an opening that was given up on may still come to read it, on another thread. */
const spareAddresses = new Map<number, Address[]>();

function takeMemory(capacity: number): Address {
  const spare = spareAddresses.get(capacity)?.pop();
  return spare ?? checked(libc.mmap(0, capacity, Protection.READ_WRITE, MAP_PRIVATE_ANONYMOUS, -1, 0), 'hold a key');
}

export class Secret implements SecretPlace {
  readonly address: Address;
  readonly capacity: number;
  /** How much of it is in use. */
  length = 0;

  constructor(minBytes: number) {
    this.capacity = alignUp(Math.max(minBytes, 1), SYSTEM_PAGE_BYTES);
    this.address = takeMemory(this.capacity);
    const result = protect(this.address, this.capacity);
    if (result === 0) return;
    this.wipe();
    const remedy = 'Raise the limit on locked memory: `ulimit -l`, or LimitMEMLOCK under systemd';
    throw systemError(-result, `keep ${this.capacity} bytes of a key out of swap`, remedy);
  }

  /** Call it once. */
  wipe(): void {
    const { address, capacity } = this;
    libc.memset(address, 0, capacity);
    calls().munlock(address, capacity);
    spareAddresses.set(capacity, [...(spareAddresses.get(capacity) ?? []), address]);
  }
}

/**
 * Protects, as a `Secret` is, what a library's `handle` from malloc points to. Its layout is the library's own, so every
 * word is tried as a pointer. Returns how many of them lead to a copy of `key`, as evidence. The pages stay locked,
 * since they may hold another key too.
 */
export function protectStateBehind(handle: Address, key: SecretPlace): number {
  const handleBytes = calls().allocatedBytes(handle);
  const words = new DataView(viewOf(handle, handleBytes).buffer);
  let copyCount = 0;
  for (let at = 0; at + POINTER_BYTES <= handleBytes; at += POINTER_BYTES) {
    const pointer = getUint64LE(words, at);
    if (pointer < SYSTEM_PAGE_BYTES || !Number.isSafeInteger(pointer)) continue;
    const restOfPageBytes = SYSTEM_PAGE_BYTES - (pointer % SYSTEM_PAGE_BYTES);
    const stateBytes = [MAX_STATE_BYTES, restOfPageBytes].find((length) => protect(pointer, length) === 0);
    if (stateBytes !== undefined && calls().memmem(pointer, stateBytes, key.address, key.length) !== 0) copyCount++;
  }
  return copyCount;
}
