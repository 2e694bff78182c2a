import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import {
  ByteQueue,
  Cmd,
  decodeReplies,
  feeder,
  goData,
  metaData,
  Opt,
  optionBytes,
  Rep,
  requestBytes,
  u32,
} from './nbd-wire.js';
import { defer } from './scratch.js';

/** A client that can send anything, right or wrong. */
export class NbdClient {
  format = 'simple';
  #input = new ByteQueue();
  #onData = (chunk) => {
    this.#input.push(chunk);
    this.#wake();
  };
  #wake = () => {};
  #pending = new Map();
  #lastCookie = 0n;

  /** Connects to a socket path, or with options of `net.connect`, and exchanges greetings. */
  static async greet(t, address, clientFlags = 3) {
    const client = new NbdClient(connect(address));
    defer(t, () => client.socket.destroy());
    assert.equal((await client.receive(18)).toString('latin1'), 'NBDMAGICIHAVEOPT\0\x03');
    client.socket.write(u32(clientFlags));
    return client;
  }

  /** Connects to an export. Rejects with the server's words, and its reply type as `type`, if it is refused. */
  static async open(t, address, { name = '', format = 'structured', contexts = ['base:allocation'] } = {}) {
    const client = await NbdClient.greet(t, address);
    if (format !== 'simple') {
      assert.equal((await client.option(format === 'extended' ? Opt.EXTENDED : Opt.STRUCTURED))[0].type, Rep.ACK);
      const granted = await client.option(Opt.SET_META, metaData(name, contexts));
      client.hasContexts = granted[0].type === Rep.META;
    }
    const replies = await client.option(Opt.GO, goData(name));
    const { type, data } = replies.at(-1);
    if (type !== Rep.ACK) {
      client.socket.destroy();
      throw Object.assign(new Error(data.toString()), { type });
    }
    client.sizeBytes = Number(replies[0].data.readBigUInt64BE(2));
    client.exportFlags = replies[0].data.readUInt16BE(10);
    return client.startTransmission(format);
  }

  constructor(socket) {
    this.socket = socket.setNoDelay(true);
    socket.on('data', (chunk) => this.#onData(chunk)).on('error', () => {});
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => {
      this.#wake();
      for (const { reject } of this.#pending.values()) reject(new Error('the connection closed'));
    });
  }

  async receive(length) {
    while (this.#input.length < length) {
      if (this.socket.closed) throw new Error('the connection closed');
      await new Promise((resolve) => {
        this.#wake = resolve;
      });
    }
    return this.#input.take(length);
  }

  /** Sends an option, and resolves to its replies up to the final one. */
  async option(option, data) {
    this.socket.write(optionBytes(option, data));
    const replies = [];
    while (replies.length === 0 || [Rep.SERVER, Rep.INFO, Rep.META].includes(replies.at(-1).type)) {
      const header = await this.receive(20);
      assert.deepEqual([header.readBigUInt64BE(), header.readUInt32BE(8)], [0x3e889045565a9n, option]);
      replies.push({ type: header.readUInt32BE(12), data: await this.receive(header.readUInt32BE(16)) });
    }
    return replies;
  }

  startTransmission(format) {
    this.format = format;
    this.#onData = feeder(
      decodeReplies(format, this.#pending, (request, reply) => request.resolve(reply)),
      this.#input,
    );
    return this;
  }

  /** Resolves to the reply, even if that is an error. */
  request(fields) {
    const cookie = fields.cookie ?? ++this.#lastCookie;
    return new Promise((resolve, reject) => {
      if (this.socket.closed) throw new Error('the connection closed');
      this.#pending.set(cookie, { ...fields, resolve, reject });
      this.socket.write(requestBytes(this.format, { ...fields, cookie }));
    });
  }

  async #succeed(fields) {
    const reply = await this.request(fields);
    if (reply.error !== 0)
      throw Object.assign(new Error(`NBD error ${reply.error}: ${reply.message}`), { error: reply.error });
    return reply;
  }

  async read(offset, length, flags) {
    return (await this.#succeed({ command: Cmd.READ, offset, length, flags })).data;
  }

  write(offset, payload, flags) {
    return this.#succeed({ command: Cmd.WRITE, offset, length: payload.length, payload, flags });
  }

  zero(offset, length, flags) {
    return this.#succeed({ command: Cmd.ZERO, offset, length, flags });
  }

  trim(offset, length) {
    return this.#succeed({ command: Cmd.TRIM, offset, length });
  }

  flush() {
    return this.#succeed({ command: Cmd.FLUSH });
  }

  /** The [length, status] pairs of the first context. */
  async status(offset, length, flags) {
    return Object.values((await this.#succeed({ command: Cmd.STATUS, offset, length, flags })).extents)[0];
  }

  async disconnect() {
    this.socket.write(requestBytes(this.format, { command: Cmd.DISC }));
    if (!this.socket.closed) await once(this.socket, 'close');
  }
}

/** One client for each reply format. */
export function openInEveryFormat(t, address, name) {
  return Promise.all(
    ['simple', 'structured', 'extended'].map((format) => NbdClient.open(t, address, { name, format })),
  );
}
