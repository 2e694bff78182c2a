/** A minimal io_uring for positioned reads and writes, and fdatasync. Layouts are those of linux/io_uring.h. */
import { Block } from './arena.js';
import { Errno, systemError } from './errors.js';
import { type Address, orErrno, viewOf } from './ffi.js';
import { declareResource } from './leftovers.js';
import { libc } from './libc.js';
import { dataViewOf, MAP_SHARED, Protection, setUint64LE } from './memory.js';

const SYS_SETUP = 425;
const SYS_ENTER = 426;
const SYS_REGISTER = 427;
const REGISTER_MAX_WORKERS = 19;
const OFFSET_RINGS = 0;
const OFFSET_ENTRIES = 0x10000000;
/** SINGLE_MMAP and RW_CUR_POS: Linux 5.6, which also brought the two opcodes. */
const NEEDED_FEATURES = 0b1001;
/** Linux 5.18: a deferred operation looks its file up only when it runs. */
const FEATURE_LINKED_FILE = 1 << 12;
const MAX_KERNEL_WORKERS = 1 << 16;
const SUBMISSION_BYTES = 64;
const COMPLETION_BYTES = 16;
export const Opcode = { SYNC: 3, READ: 22, WRITE: 23 } as const;
const SYNC_DATA_ONLY = 1;
const EntryFlag = { HARD_LINK: 8, ASYNC: 16 } as const;

/**
 * Where an operation starts. `inline`: inside `submit`, for files that then never wait. `deferred`: on a thread of
 * the kernel. `chained`: there too, but after a chained one right before it, for operations that take one lock anyway.
 */
export type Start = 'inline' | 'deferred' | 'chained';

function setUp(depth: number) {
  const block = Block.take(120);
  block.bytes.fill(0, 0, 120);
  const fd = orErrno(libc.syscall(SYS_SETUP, depth, block.address, 0, 0, 0, 0));
  const field = (at: number) => block.bytes.readUInt32LE(at);
  const word = (at: number) => field(at) / 4;
  const layout = {
    fd,
    submissionEntries: field(0),
    completionEntries: field(4),
    features: field(20),
    submissionTail: word(44),
    submissionArray: word(64),
    completionHead: word(80),
    completionTail: word(84),
    completions: word(100),
  };
  block.release();
  return layout;
}

/** All rings of a thread share its kernel workers, by default so few that one stalled disk can take them all. */
function liftWorkerLimit(fd: number): boolean {
  const limits = Block.take(8);
  limits.view.setUint32(0, MAX_KERNEL_WORKERS, true);
  limits.view.setUint32(4, 0, true);
  const result = libc.syscall(SYS_REGISTER, fd, REGISTER_MAX_WORKERS, limits.address, 2, 0, 0);
  limits.release();
  return result === 0;
}

/** The caller keeps at most `depth` operations unreaped, so neither ring can overflow. */
export class IoUring {
  readonly fd: number;
  readonly #layout: ReturnType<typeof setUp>;
  readonly #rings: Int32Array;
  readonly #entries: DataView;
  readonly #undo: (() => void)[] = [];
  #tail = 0;
  #unsubmitted = 0;
  /** Where the last entry is, if it is chained and the kernel has not seen it yet. */
  #chainEndAt = -1;

  /** Undefined where the kernel or a sandbox does not allow io_uring, and before Linux 5.15. */
  static create(depth: number): IoUring | undefined {
    const layout = setUp(depth);
    if (layout.fd < 0) return undefined;
    if ((layout.features & NEEDED_FEATURES) !== NEEDED_FEATURES || !liftWorkerLimit(layout.fd)) {
      libc.close(layout.fd);
      return undefined;
    }
    try {
      return new IoUring(layout);
    } catch {
      return undefined;
    }
  }

  private constructor(layout: ReturnType<typeof setUp>) {
    const { fd, submissionEntries, submissionArray } = layout;
    this.fd = fd;
    this.#layout = layout;
    this.#undo.push(declareResource({ kind: 'descriptor', fd }), () => libc.close(fd));
    const ringBytes = Math.max(
      (submissionArray + submissionEntries) * 4,
      layout.completions * 4 + layout.completionEntries * COMPLETION_BYTES,
    );
    const entryBytes = submissionEntries * SUBMISSION_BYTES;
    this.#rings = new Int32Array(viewOf(this.#map(OFFSET_RINGS, ringBytes), ringBytes).buffer);
    this.#entries = dataViewOf(this.#map(OFFSET_ENTRIES, entryBytes), entryBytes);
    for (let slot = 0; slot < submissionEntries; slot++) this.#rings[submissionArray + slot] = slot;
  }

  #map(offset: number, length: number): Address {
    const address = orErrno(libc.mmap(0, length, Protection.READ_WRITE, MAP_SHARED, this.fd, offset));
    if (address < 0) {
      this.close();
      throw systemError(-address, 'map io_uring');
    }
    this.#undo.push(declareResource({ kind: 'file-mapping', address, length }), () => libc.munmap(address, length));
    return address;
  }

  /** Older kernels queue the writes to files by a hash of the inode, so one can wait behind another's stalled file. */
  get keepsFilesApart(): boolean {
    return (this.#layout.features & FEATURE_LINKED_FILE) !== 0;
  }

  /** A sync takes a range and an address of zero. */
  prepare(opcode: number, start: Start, fd: number, offset: number, length: number, address: Address, tag: number) {
    const entries = this.#entries;
    const at = (this.#tail & (this.#layout.submissionEntries - 1)) * SUBMISSION_BYTES;
    entries.setUint8(at, opcode);
    entries.setUint8(at + 1, start === 'inline' ? 0 : EntryFlag.ASYNC);
    if (start === 'chained' && this.#chainEndAt >= 0) {
      entries.setUint8(this.#chainEndAt + 1, EntryFlag.ASYNC | EntryFlag.HARD_LINK);
    }
    this.#chainEndAt = start === 'chained' ? at : -1;
    entries.setInt32(at + 4, fd, true);
    setUint64LE(entries, at + 8, offset);
    setUint64LE(entries, at + 16, address);
    entries.setUint32(at + 24, length, true);
    entries.setUint32(at + 28, opcode === Opcode.SYNC ? SYNC_DATA_ONLY : 0, true);
    entries.setUint32(at + 32, tag, true);
    this.#tail = (this.#tail + 1) | 0;
    this.#unsubmitted++;
  }

  /** Hands all prepared operations to the kernel. False if it is short of resources: try again soon. */
  submit(): boolean {
    this.#chainEndAt = -1;
    Atomics.store(this.#rings, this.#layout.submissionTail, this.#tail);
    while (this.#unsubmitted > 0) {
      const taken = orErrno(libc.syscall(SYS_ENTER, this.fd, this.#unsubmitted, 0, 0, 0, 0));
      if (taken > 0) this.#unsubmitted -= taken;
      else if (taken === 0 || taken === -Errno.EAGAIN || taken === -Errno.ENOMEM) return false;
      else if (taken !== -Errno.EINTR) throw systemError(-taken, 'submit to io_uring');
    }
    return true;
  }

  reap(receiver: { finished(tag: number, result: number): void }): void {
    const rings = this.#rings;
    const { completionHead, completionTail, completionEntries, completions } = this.#layout;
    for (;;) {
      const head = rings[completionHead] as number;
      if (head === Atomics.load(rings, completionTail)) return;
      const at = completions + (head & (completionEntries - 1)) * (COMPLETION_BYTES / 4);
      const tag = rings[at] as number;
      const result = rings[at + 2] as number;
      Atomics.store(rings, completionHead, head + 1);
      receiver.finished(tag, result);
    }
  }

  close(): void {
    for (const undo of this.#undo.splice(0)) undo();
  }
}
