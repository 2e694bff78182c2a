import { viewOf } from '#dist/native/ffi.js';

const WINDOW_BYTES = 2 ** 30;
const windows = new Map();

/** A view of native memory, cut from a few large ones: making a view is the slowest thing the simulation does. */
export function bytesAt(address, length) {
  const skippedBytes = address % WINDOW_BYTES;
  const start = address - skippedBytes;
  if (!windows.has(start)) windows.set(start, viewOf(start, 2 * WINDOW_BYTES - 1).buffer);
  return Buffer.from(windows.get(start), skippedBytes, length);
}
