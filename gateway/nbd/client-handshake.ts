/** The client's side of the fixed newstyle handshake. It settles for simple replies, which every server has. */
import { BlockgateError, Errno } from '../../native/errors.js';
import { KIB } from '../../native/memory.js';
import type { Channel } from '../io/channel.js';
import type { ClientTerms } from './client-device.js';
import { countedString, uint16, uint32, uint64 } from './option-codec.js';
import { ExportFlag, HandshakeFlag, Info, Magic, Option, OptionReply } from './protocol.js';

const MAX_REPLY_BYTES = 64 * KIB;
const FIRST_ERROR = 0x80000000;
const EXPORT_INFO_BYTES = 12;

const notNbd = () => new BlockgateError(Errno.EPROTO, 'the server does not speak fixed newstyle NBD', 'Check the URI');

/** Sends an option, and hands each reply before the final one to `onReply`. */
async function ask(channel: Channel, option: number, data: Buffer, onReply: (data: Buffer) => void): Promise<void> {
  await channel.write(Buffer.concat([uint64(Magic.OPTION), uint32(option), uint32(data.length), data]));
  for (;;) {
    const header = await channel.read(20);
    const [type, length] = [header.readUInt32BE(12), header.readUInt32BE(16)];
    if (header.readBigUInt64BE() !== Magic.OPTION_REPLY || length > MAX_REPLY_BYTES) throw notNbd();
    const reply = await channel.read(length);
    if (type === OptionReply.ACK) return;
    if (type >= FIRST_ERROR) {
      const reason = String(reply).replace(/\p{Cc}/gu, ' ') || `error ${type - FIRST_ERROR}`;
      throw new BlockgateError(Errno.ECONNREFUSED, `the server refused: ${reason}`);
    }
    onReply(reply);
  }
}

/** With `startTls`, which puts a TLS transport into the channel, nothing else is sent in the clear. */
export async function requestExport(
  channel: Channel,
  name: string,
  startTls?: () => Promise<void>,
): Promise<ClientTerms> {
  const greeting = await channel.read(18);
  const isFixedNewstyle =
    greeting.readBigUInt64BE(8) === Magic.OPTION && greeting.readUInt16BE(16) & HandshakeFlag.FIXED_NEWSTYLE;
  if (greeting.readBigUInt64BE() !== Magic.GREETING || !isFixedNewstyle) throw notNbd();
  await channel.write(uint32(HandshakeFlag.FIXED_NEWSTYLE));
  if (startTls !== undefined) {
    await ask(channel, Option.STARTTLS, Buffer.alloc(0), () => {});
    await startTls();
  }
  let terms: ClientTerms | undefined;
  await ask(channel, Option.GO, Buffer.concat([countedString(name), uint16(0)]), (info) => {
    if (info.length !== EXPORT_INFO_BYTES || info.readUInt16BE() !== Info.EXPORT) return;
    const readOnly = (info.readUInt16BE(10) & ExportFlag.READ_ONLY) !== 0;
    terms = { sizeBytes: Number(info.readBigUInt64BE(2)), readOnly, replyFormat: 'simple' };
  });
  if (terms === undefined) throw notNbd();
  return terms;
}
