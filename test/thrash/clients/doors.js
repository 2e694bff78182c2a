/** The two ways to a volume, behind one interface. Only NBD has `sizeBytes`, `zero`, `zeroRanges` and forced writes. */
import { fork } from 'node:child_process';
import { join } from 'node:path';
import { NbdClient } from '../../support/nbd-client.js';
import { Flag } from '../../support/nbd-wire.js';
import { defer } from '../../support/scratch.js';

const STATE_ZERO = 2;

export class Doors {
  #pending = new Map();
  #lastId = 0;
  #agent;

  constructor(t, trial) {
    this.t = t;
    // Each call that waits for a frozen gateway takes a thread.
    const env = { ...process.env, UV_THREADPOOL_SIZE: '64' };
    this.#agent = fork(new URL('file-agent.js', import.meta.url), { env, execArgv: [], serialization: 'advanced' });
    this.#agent.on('message', ({ callId, result, failure }) => {
      const { resolve, reject } = this.#pending.get(callId);
      this.#pending.delete(callId);
      if (failure === undefined) resolve(result);
      else reject(new Error(failure));
    });
    this.#agent.on('error', (error) => trial.fail(error));
    defer(t, () => this.#agent.kill('SIGKILL'));
  }

  #call(name, ...args) {
    return new Promise((resolve, reject) => {
      const callId = ++this.#lastId;
      this.#pending.set(callId, { resolve, reject });
      this.#agent.send({ callId, name, args });
    });
  }

  /** Resolves to a door of each kind, NBD first. */
  async openForWriting({ socket, mountPoint }, name, random) {
    const nbd = await this.openNbd(socket, name, random.pick(['simple', 'structured', 'extended']));
    try {
      return [nbd, await this.openFuse(join(mountPoint, name, 'disk'), 'r+')];
    } catch (error) {
      await nbd.close();
      throw error;
    }
  }

  async openFuse(path, flags) {
    const fileId = ++this.#lastId;
    await this.#call('open', fileId, path, flags);
    return {
      kind: 'FUSE',
      read: (offset, length) => this.#call('read', fileId, offset, length),
      write: (offset, bytes) => this.#call('write', fileId, offset, bytes),
      flush: () => this.#call('flush', fileId),
      close: () => this.#call('close', fileId),
    };
  }

  async openNbd(socket, name, format) {
    const client = await NbdClient.open(this.t, socket, { name, format });
    async function zeroRanges(start, length) {
      const ranges = [];
      let offset = start;
      for (const [extentBytes, state] of await client.status(start, length)) {
        const clippedBytes = Math.min(extentBytes, start + length - offset);
        if (state & STATE_ZERO) ranges.push({ offset, length: clippedBytes });
        offset += clippedBytes;
      }
      return ranges;
    }
    return {
      kind: 'NBD',
      sizeBytes: client.sizeBytes,
      read: (offset, length) => client.read(offset, length),
      write: (offset, bytes) => client.write(offset, bytes),
      writeForced: (offset, bytes) => client.write(offset, bytes, Flag.FUA),
      zero: (offset, length) => client.zero(offset, length),
      // An export can be refused when its context is asked for, and be there a moment later.
      zeroRanges: client.hasContexts ? zeroRanges : undefined,
      flush: () => client.flush(),
      close: () => client.disconnect().catch(() => {}),
    };
  }
}

/** A map is a question to Ceph, which the gateway may give up on, unlike I/O. So one that fails late tells nothing. */
export async function mapOrGiveUp(door, offset, length) {
  const askedAtMs = performance.now();
  return door
    .zeroRanges(offset, length)
    .catch((error) => (performance.now() - askedAtMs > 10_000 ? [] : Promise.reject(error)));
}
