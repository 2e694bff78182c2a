/** NBD as bytes, written from the protocol document and sharing nothing with the server's code. */
import assert from 'node:assert/strict';

export const Opt = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  STARTTLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED: 8,
  LIST_META: 9,
  SET_META: 10,
  EXTENDED: 11,
};
export const Rep = { ACK: 1, SERVER: 2, INFO: 3, META: 4 };
export const Err = {
  UNSUP: 2 ** 31 + 1,
  POLICY: 2 ** 31 + 2,
  INVALID: 2 ** 31 + 3,
  TLS_REQD: 2 ** 31 + 5,
  UNKNOWN: 2 ** 31 + 6,
  TOO_BIG: 2 ** 31 + 9,
  EXT_REQD: 2 ** 31 + 10,
};
export const Cmd = { READ: 0, WRITE: 1, DISC: 2, FLUSH: 3, TRIM: 4, CACHE: 5, ZERO: 6, STATUS: 7 };
export const Flag = { FUA: 1, NO_HOLE: 2, DF: 4, REQ_ONE: 8, FAST_ZERO: 16, PAYLOAD: 32 };
export const Wire = { EPERM: 1, EIO: 5, EINVAL: 22, ENOSPC: 28, EOVERFLOW: 75, ENOTSUP: 95 };

const bigEndian = (bytes) => (value) =>
  Buffer.from(
    BigInt(value)
      .toString(16)
      .padStart(bytes * 2, '0'),
    'hex',
  );
export const [u16, u32, u64] = [2, 4, 8].map(bigEndian);
export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const counted = (text) => join(u32(Buffer.byteLength(text)), text);

export const optionBytes = (option, data = Buffer.alloc(0)) => join('IHAVEOPT', u32(option), u32(data.length), data);
export const goData = (name, infos = []) => join(counted(name), u16(infos.length), ...infos.map(u16));
export const metaData = (name, queries) => join(counted(name), u32(queries.length), ...queries.map(counted));

export function requestBytes(format, { command, flags = 0, cookie = 0, offset = 0, length = 0, payload }) {
  const isExtended = format === 'extended';
  const header = Buffer.alloc(isExtended ? 32 : 28);
  header.writeUInt32BE(isExtended ? 0x21e41c71 : 0x25609513, 0);
  header.writeUInt16BE(isExtended && payload ? flags | Flag.PAYLOAD : flags, 4);
  header.writeUInt16BE(command, 6);
  header.writeBigUInt64BE(BigInt(cookie), 8);
  header.writeBigUInt64BE(BigInt(offset), 16);
  if (isExtended) header.writeBigUInt64BE(BigInt(length), 24);
  else header.writeUInt32BE(length, 24);
  return payload ? Buffer.concat([header, payload]) : header;
}

/** Bytes that arrive in pieces and are taken in others. */
export class ByteQueue {
  #chunks = [];
  length = 0;

  push(chunk) {
    this.#chunks.push(chunk);
    this.length += chunk.length;
  }

  take(length) {
    const parts = [];
    for (let left = length; left > 0; left -= parts.at(-1).length) {
      const first = this.#chunks[0];
      parts.push(first.subarray(0, left));
      if (first.length > left) this.#chunks[0] = first.subarray(left);
      else this.#chunks.shift();
    }
    this.length -= length;
    return parts.length === 1 ? parts[0] : Buffer.concat(parts);
  }
}

function applyChunk(reply, request, type, payload) {
  reply.chunkTypes.push(type);
  if (type === 1 || type === 2) {
    const at = Number(payload.readBigUInt64BE() - BigInt(request.offset ?? 0));
    const length = type === 1 ? payload.length - 8 : payload.readUInt32BE(8);
    assert.ok(at >= 0 && length > 0 && at + length <= request.length, 'a chunk lies inside its request');
    reply.data ??= Buffer.alloc(request.length);
    if (type === 1) payload.copy(reply.data, at, 8);
    reply.covered.push([at, length]);
  } else if (type === 5 || type === 6) {
    const step = type === 5 ? 8 : 16;
    const field = (at) => (type === 5 ? payload.readUInt32BE(at) : Number(payload.readBigUInt64BE(at)));
    const extents = [];
    for (let at = step / 2; at < payload.length; at += step) extents.push([field(at), field(at + step / 2)]);
    if (type === 6) assert.equal(payload.readUInt32BE(4), extents.length);
    reply.extents[payload.readUInt32BE()] = extents;
  } else if (type >= 0x8000) {
    reply.error = payload.readUInt32BE();
    reply.message = payload.toString('utf8', 6, 6 + payload.readUInt16BE(4));
    assert.notEqual(reply.error, 0);
  } else {
    assert.deepEqual([type, payload.length], [0, 0]);
  }
}

function assertCovered({ covered }, { length }) {
  let end = 0;
  for (const [at, pieceLength] of covered.sort(([a], [b]) => a - b)) {
    assert.equal(at, end, 'the chunks of a read neither overlap nor leave gaps');
    end += pieceLength;
  }
  assert.equal(end, length);
}

/** Decodes replies and checks them against the protocol. It yields how many bytes it needs next. */
export function* decodeReplies(format, pending, onReply) {
  const unfinished = new Map();
  for (;;) {
    const header = yield 16;
    const [magic, cookie] = [header.readUInt32BE(), header.readBigUInt64BE(8)];
    const request = pending.get(cookie);
    if (request === undefined) assert.fail(`no request has the cookie ${cookie}`);
    const reply = unfinished.get(cookie) ?? { error: 0, chunkTypes: [], covered: [], extents: {} };
    unfinished.set(cookie, reply);
    if (magic === 0x67446698) {
      assert.ok(
        format === 'simple' || (format === 'structured' && request.command !== Cmd.READ),
        'a simple reply is allowed',
      );
      reply.error = header.readUInt32BE(4);
      if (request.command === Cmd.READ && reply.error === 0) reply.data = yield request.length;
    } else {
      assert.equal(magic, { structured: 0x668e33ef, extended: 0x6e8a278c }[format]);
      const rest = yield format === 'extended' ? 16 : 4;
      if (format === 'extended') assert.equal(rest.readBigUInt64BE(), BigInt(request.offset ?? 0));
      const length = format === 'extended' ? Number(rest.readBigUInt64BE(8)) : rest.readUInt32BE();
      applyChunk(reply, request, header.readUInt16BE(6), yield length);
      if ((header.readUInt16BE(4) & 1) === 0) continue;
      if (request.command === Cmd.READ && reply.error === 0) assertCovered(reply, request);
    }
    unfinished.delete(cookie);
    pending.delete(cookie);
    onReply(request, reply);
  }
}

/** Feeds a decoder. Returns the function to call with each piece of the stream. */
export function feeder(decoder, queue = new ByteQueue()) {
  let needed = decoder.next().value;
  return (chunk) => {
    queue.push(chunk);
    while (queue.length >= needed) needed = decoder.next(queue.take(needed)).value;
  };
}
