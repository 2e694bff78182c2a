/**
 * A process that uses mounted files for its parent. The parent cannot: each program that it starts would close
 * those files, and so wait for a gateway that is frozen.
 */
import { open } from 'node:fs/promises';

const files = new Map();

const calls = {
  async open(fileId, path, flags) {
    files.set(fileId, await open(path, flags));
  },
  async read(fileId, offset, length) {
    const { buffer, bytesRead } = await files.get(fileId).read(Buffer.alloc(length), 0, length, offset);
    return buffer.subarray(0, bytesRead);
  },
  async write(fileId, offset, bytes) {
    const { bytesWritten } = await files.get(fileId).write(bytes, 0, bytes.length, offset);
    if (bytesWritten < bytes.length) throw new Error(`only ${bytesWritten} of ${bytes.length} bytes were written`);
  },
  flush: (fileId) => files.get(fileId).sync(),
  async close(fileId) {
    // Closing fails once the mount is gone.
    await files
      .get(fileId)
      .close()
      .catch(() => {});
    files.delete(fileId);
  },
};

process.on('message', ({ callId, name, args }) =>
  calls[name](...args).then(
    (result) => process.send({ callId, result }),
    ({ message }) => process.send({ callId, failure: message }),
  ),
);
