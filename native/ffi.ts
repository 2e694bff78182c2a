import koffi, { type KoffiFunc } from 'koffi';
import { BlockgateError, Errno } from './errors.js';

// Off-thread calls run on a stack that koffi allocates, and Ceph needs more than the default 128 KiB.
koffi.config({ async_stack_size: 1 << 20, max_async_calls: 4096 });
koffi.alias('ssize_t', 'intptr_t');

/**
 * A place in native memory, or a C handle. User-space addresses fit in 53 bits, so they travel as plain
 * numbers: no BigInt arithmetic on the data path, and any thread can use them.
 */
export type Address = number;
/** A C output parameter. */
export type Out<T> = [T];
export type NativeFunction<Args extends unknown[], Result> = KoffiFunc<(...args: Args) => Result>;
export type Bind = <Args extends unknown[], Result = number>(prototype: string) => NativeFunction<Args, Result>;

/** Declares a library that loads on first use, so that hosts need only the libraries they use. */
export function lazyLibrary<Functions>(
  soname: string,
  remedy: string,
  declare: (bind: Bind, symbol: (name: string) => Address) => Functions,
  { prefersOwnSymbols = false } = {},
): () => Functions {
  let functions: Functions | undefined;
  return () => {
    if (functions !== undefined) return functions;
    try {
      const library = koffi.load(soname, { deep: prefersOwnSymbols });
      functions = declare(
        (prototype) => library.func(prototype),
        (name) => Number(library.symbol(name)),
      );
      return functions;
    } catch (error) {
      throw new BlockgateError(Errno.ENOENT, `cannot load ${soname} (${(error as Error).message})`, remedy);
    }
  };
}

/** Turns the -1 of a libc call that has just returned into a negative errno, as the kernel reports it. */
export function orErrno(result: number): number {
  return result < 0 ? -koffi.errno() : result;
}

let offThreadCalls = 0;

/** Whether this thread awaits a result that only Node's own event loop can deliver. */
export function hasOffThreadCalls(): boolean {
  return offThreadCalls > 0;
}

function callOffThread<Args extends unknown[], Result>(
  call: NativeFunction<Args, Result>,
  args: Args,
  convert: (result: Result) => Result,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    call.async(...args, (error: unknown, result: Result) => {
      offThreadCalls--;
      if (error) reject(error);
      else resolve(convert(result));
    });
    offThreadCalls++;
  });
}

/** Runs a call that may block on libuv's thread pool. Only for `BlockingCalls`, and the tasks that it admits. */
export function offThread<Args extends unknown[], Result>(
  call: NativeFunction<Args, Result>,
  ...args: Args
): Promise<Result> {
  return callOffThread(call, args, (result) => result);
}

/** Like `offThread`, for libc calls: resolves to the result or a negative errno. */
export function offThreadOrErrno<Args extends unknown[]>(
  call: NativeFunction<Args, number>,
  ...args: Args
): Promise<number> {
  return callOffThread(call, args, orErrno);
}

/** V8 counts each new view as memory that it might free, and collects all garbage for every few megabytes of them. */
const largeViews = new Map<Address, Buffer>();
const [MIN_KEPT_VIEW_BYTES, MAX_KEPT_VIEWS] = [1 << 16, 1024];

/** A Buffer over native memory, without a copy. It is valid as long as the memory is. */
export function viewOf(address: Address, length: number): Buffer {
  if (length === 0) return Buffer.alloc(0);
  const known = length < MIN_KEPT_VIEW_BYTES ? undefined : largeViews.get(address);
  if (known?.length === length) return known;
  const view = Buffer.from(koffi.view(BigInt(address), length));
  if (largeViews.size === MAX_KEPT_VIEWS) largeViews.clear();
  if (length >= MIN_KEPT_VIEW_BYTES) largeViews.set(address, view);
  return view;
}

export function stringAt(address: Address): string {
  return koffi.decode.string(BigInt(address));
}

/** Lends `callback` to C, as a function pointer of the given type, for the duration of `use`. */
export async function withCallback<Result>(
  resultType: string,
  argumentTypes: string[],
  callback: (...args: number[]) => number,
  use: (pointer: Address) => Promise<Result>,
): Promise<Result> {
  const signature = `${resultType}(${argumentTypes})`;
  const type = callbackTypes.get(signature) ?? koffi.pointer(koffi.proto(resultType, argumentTypes));
  callbackTypes.set(signature, type);
  const pointer = koffi.register(callback, type);
  try {
    return await use(Number(pointer));
  } finally {
    koffi.unregister(pointer);
  }
}

// koffi never frees a type, so each signature is declared once.
const callbackTypes = new Map<string, ReturnType<typeof koffi.pointer>>();

export interface DescriptorPoll {
  ref(): void;
  unref(): void;
}

/** Has Node's event loop call `onReadable` whenever `fd` is readable, for the life of the thread. */
export function pollReadable(fd: number, onReadable: () => void): DescriptorPoll {
  // koffi aborts the process if its callback fails, as any does on a thread that is ending. So the work
  // is done outside it, and polling stops with the thread.
  const poll = koffi.node.poll(fd, { readable: true }, () => setImmediate(onReadable));
  process.once('exit', () => poll.close());
  return poll;
}

/** The text that C left in `buffer`, up to its terminator. */
export function stringIn(buffer: Buffer): string {
  const end = buffer.indexOf(0);
  return buffer.toString('utf8', 0, end < 0 ? buffer.length : end);
}

/** The text behind the `char *` that C left at byte `at` of `struct`. */
export function stringField(struct: Buffer, at: number): string {
  return stringAt(Number(struct.readBigUInt64LE(at)));
}
