/** The client's side of the fixed newstyle handshake. */
import { BlockgateError, Errno } from '../../native/errors.js';
import { KIB } from '../../native/memory.js';
import type { Channel } from '../io/channel.js';
import type { ClientTerms } from './client-device.js';
import { decodeIdentity, type ExportIdentity } from './identity-info.js';
import { countedString, uint16, uint32, uint64 } from './option-codec.js';
import {
  ALLOCATION_CONTEXT,
  ExportFlag,
  HandshakeFlag,
  Info,
  Magic,
  Option,
  OptionError,
  OptionReply,
} from './protocol.js';

const MAX_REPLY_BYTES = 64 * KIB;
const FIRST_ERROR = 0x80000000;
const EXPORT_INFO_BYTES = 10;
const BLOCK_SIZE_INFO_BYTES = 12;
/** For a server that gives no words of its own. */
const REFUSALS: Record<number, string> = {
  [OptionError.UNSUPPORTED]: 'it lacks what was asked for, such as TLS',
  [OptionError.POLICY]: 'its policy forbids it. Check that the URI has nbds only if the server has TLS',
  [OptionError.TLS_REQUIRED]: 'it requires TLS. Start the URI with nbds',
  [OptionError.UNKNOWN_EXPORT]: 'it has no such export. `nbdinfo --list` shows what it has',
  [OptionError.SHUTDOWN]: 'it is shutting down',
};

/** All that a server says about an export. */
export interface ExportOffer extends ClientTerms {
  /** `ExportFlag` bits. */
  flags: number;
  identity?: ExportIdentity | undefined;
  description?: string;
}

export interface ExportRequest {
  name: string;
  /** With `describe`, the connection is of no further use. */
  purpose: 'describe' | 'use';
  /** The `Info` types to ask for. To ask for BLOCK_SIZE is to promise to keep to it. */
  infos: number[];
  /** Asks for structured replies and for holes. Without it, replies are simple, as the kernel needs them. */
  wantsAllocation?: boolean | undefined;
  /** Puts a TLS transport into the channel. With it, nothing else is sent in the clear. */
  startTls?: (() => Promise<void>) | undefined;
}

/** The server is there, and says no. */
export class ServerRefusal extends BlockgateError {
  constructor(reason: string) {
    super(Errno.ECONNREFUSED, `the server refused: ${reason}`);
  }
}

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
      const reason = String(reply).replace(/\p{Cc}/gu, ' ') || (REFUSALS[type] ?? `error ${type - FIRST_ERROR}`);
      throw new ServerRefusal(reason);
    }
    onReply(reply);
  }
}

function offerOf(infos: Map<number, Buffer>): ExportOffer {
  const [basics, sizes, description, identity] = [Info.EXPORT, Info.BLOCK_SIZE, Info.DESCRIPTION, Info.IDENTITY].map(
    (type) => infos.get(type),
  );
  if (basics?.length !== EXPORT_INFO_BYTES) throw notNbd();
  const flags = basics.readUInt16BE(8);
  return {
    sizeBytes: Number(basics.readBigUInt64BE()),
    readOnly: (flags & ExportFlag.READ_ONLY) !== 0,
    replyFormat: 'simple',
    flags,
    identity: identity && decodeIdentity(identity),
    ...(description?.length && { description: String(description) }),
    ...(sizes?.length === BLOCK_SIZE_INFO_BYTES && {
      minBlockBytes: sizes.readUInt32BE(0),
      maxPayloadBytes: sizes.readUInt32BE(8),
    }),
  };
}

/** A server may refuse either, and is of use all the same. */
async function askForAllocation(channel: Channel, name: string): Promise<Partial<ClientTerms>> {
  const terms: Partial<ClientTerms> = {};
  const question = Buffer.concat([countedString(name), uint32(1), countedString(ALLOCATION_CONTEXT)]);
  try {
    await ask(channel, Option.STRUCTURED_REPLY, Buffer.alloc(0), () => {});
    terms.replyFormat = 'structured';
    let contextId: number | undefined;
    await ask(channel, Option.SET_META_CONTEXT, question, (context) => {
      if (context.toString('utf8', 4) === ALLOCATION_CONTEXT) contextId = context.readUInt32BE();
    });
    terms.allocationContextId = contextId;
  } catch (error) {
    if (!(error instanceof ServerRefusal)) throw error;
  }
  return terms;
}

export async function requestExport(channel: Channel, request: ExportRequest): Promise<ExportOffer> {
  const { name, purpose, infos, startTls } = request;
  const greeting = await channel.read(18);
  const isFixedNewstyle =
    greeting.readBigUInt64BE(8) === Magic.OPTION && greeting.readUInt16BE(16) & HandshakeFlag.FIXED_NEWSTYLE;
  if (greeting.readBigUInt64BE() !== Magic.GREETING || !isFixedNewstyle) throw notNbd();
  await channel.write(uint32(HandshakeFlag.FIXED_NEWSTYLE));
  if (startTls !== undefined) {
    await ask(channel, Option.STARTTLS, Buffer.alloc(0), () => {});
    await startTls();
  }
  const allocation = request.wantsAllocation ? await askForAllocation(channel, name) : {};
  const answers = new Map<number, Buffer>();
  const question = Buffer.concat([countedString(name), uint16(infos.length), ...infos.map(uint16)]);
  await ask(channel, purpose === 'use' ? Option.GO : Option.INFO, question, (info) => {
    const type = info.length < 2 ? -1 : info.readUInt16BE();
    if (type === Info.EXPORT || infos.includes(type)) answers.set(type, info.subarray(2));
  });
  // Other servers log an error about a client that just leaves.
  if (purpose === 'describe') await ask(channel, Option.ABORT, Buffer.alloc(0), () => {}).catch(() => {});
  return { ...offerOf(answers), ...allocation };
}
