/** The server's side of the fixed newstyle handshake. */

import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { KIB, MIB, PAGE_BYTES } from '../../native/memory.js';
import { printable } from '../printable.js';
import { type ExportIdentity, encodeIdentity } from './identity-info.js';
import { type ChangeHistory, matchContexts, prepareContexts } from './meta-contexts.js';
import { countedString, decodeString, OptionData, OptionRefusal, uint16, uint32, uint64 } from './option-codec.js';
import {
  ExportFlag,
  HandshakeFlag,
  Info,
  MAX_PAYLOAD_BYTES,
  MAX_STRING_BYTES,
  Magic,
  Option,
  OptionError,
  OptionReply,
  type ReplyFormat,
} from './protocol.js';
import type { MetaContext, Session } from './session.js';

/** An export, opened for one client. */
export interface OpenedExport extends ChangeHistory {
  readonly name: string;
  /** Tells a client that reconnects whether it may go on. */
  readonly identity?: ExportIdentity;
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  release(): void;
}

/** One client's connection, and its view of the server. */
export interface HandshakeHost<Export extends OpenedExport> {
  read(length: number): Promise<Buffer>;
  write(bytes: Buffer): Promise<void>;
  readonly tls: 'off' | 'optional' | 'required';
  startTls(): Promise<void>;
  /** The client has asked for something before starting the TLS that is required. */
  onTlsMissing?(): void;
  listExports(): Promise<string[]>;
  /** Rejects with ENOENT for an export that the client may not know of, and ESHUTDOWN while stopping. */
  openExport(name: string, purpose: 'describe' | 'serve'): Promise<Export>;
}

export interface Agreement<Export> {
  /** The caller releases it. */
  opened: Export;
  session: Session;
}

const MAX_KEPT_OPTION_BYTES = 256 * KIB;
/** Up to here an oversized option is skipped and refused. Beyond, the connection is closed. */
const MAX_OPTION_BYTES = 32 * MIB;
const KNOWN_OPTIONS: ReadonlySet<number> = new Set(Object.values(Option));

const protocolError = (cause: string) => new BlockgateError(Errno.EPROTO, cause);

function refusalFor(error: unknown): OptionRefusal {
  const byErrno: Record<number, number> = {
    [Errno.EUSERS]: OptionError.POLICY,
    [Errno.ESHUTDOWN]: OptionError.SHUTDOWN,
  };
  return new OptionRefusal(byErrno[errnoOf(error)] ?? OptionError.UNKNOWN_EXPORT, messageOf(error));
}

/** Failures of the server, unlike those of the connection, are the client's to hear of. */
const orRefuse = <Result>(work: Promise<Result>) => work.catch((error) => Promise.reject(refusalFor(error)));

class Handshake<Export extends OpenedExport> {
  #omitsZeroes = false;
  #isEncrypted = false;
  #replyFormat: ReplyFormat = 'simple';
  #selection: { exportName: string; contexts: MetaContext[] } | undefined;
  #option = 0;

  constructor(private readonly host: HandshakeHost<Export>) {}

  async run(): Promise<Agreement<Export> | undefined> {
    const offered = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES;
    await this.host.write(Buffer.concat([uint64(Magic.GREETING), uint64(Magic.OPTION), uint16(offered)]));
    const clientFlags = (await this.host.read(4)).readUInt32BE();
    if (clientFlags & ~offered) throw protocolError('the client sent unknown flags; it may not speak NBD');
    this.#omitsZeroes = (clientFlags & HandshakeFlag.NO_ZEROES) !== 0;
    for (;;) {
      const data = await this.#readOption();
      if (this.#option === Option.ABORT) {
        // The client need not wait for the answer.
        await this.#reply(OptionReply.ACK).catch(() => {});
        return undefined;
      }
      try {
        const agreement = await this.#answer(data);
        if (agreement !== undefined) return agreement;
      } catch (error) {
        // EXPORT_NAME has no way to carry an error.
        if (!(error instanceof OptionRefusal) || this.#option === Option.EXPORT_NAME) throw error;
        await this.#reply(error.replyType, Buffer.from(printable(error.message).slice(0, MAX_STRING_BYTES / 4)));
      }
    }
  }

  /** Resolves to undefined for data that was too long to keep. */
  async #readOption(): Promise<Buffer | undefined> {
    const header = await this.host.read(16);
    if (header.readBigUInt64BE() !== Magic.OPTION) throw protocolError('the client sent an option with a wrong magic');
    this.#option = header.readUInt32BE(8);
    const length = header.readUInt32BE(12);
    if (length <= MAX_KEPT_OPTION_BYTES) return this.host.read(length);
    if (length > MAX_OPTION_BYTES) throw protocolError(`the client sent an option of ${length} bytes`);
    for (let left = length; left > 0; left -= MAX_KEPT_OPTION_BYTES) {
      await this.host.read(Math.min(left, MAX_KEPT_OPTION_BYTES));
    }
    return undefined;
  }

  async #answer(bytes: Buffer | undefined): Promise<Agreement<Export> | undefined> {
    const option = this.#option;
    if (option === Option.SET_META_CONTEXT) this.#selection = undefined;
    if (this.host.tls === 'required' && !this.#isEncrypted && option !== Option.STARTTLS) {
      this.host.onTlsMissing?.();
      throw new OptionRefusal(OptionError.TLS_REQUIRED, 'this server requires TLS');
    }
    if (!KNOWN_OPTIONS.has(option))
      throw new OptionRefusal(OptionError.UNSUPPORTED, `option ${option} is not supported`);
    if (bytes === undefined) throw new OptionRefusal(OptionError.TOO_BIG, 'the option is too long');
    const data = new OptionData(bytes);
    if (option === Option.EXPORT_NAME) return this.#exportName(decodeString(bytes));
    if (option === Option.INFO || option === Option.GO) return this.#describe(data);
    if (option === Option.LIST_META_CONTEXT || option === Option.SET_META_CONTEXT) {
      await this.#metaContexts(data);
      return undefined;
    }
    data.expectEnd();
    if (option === Option.LIST) await this.#list();
    else if (option === Option.STARTTLS) await this.#startTls();
    else await this.#chooseFormat(option === Option.EXTENDED_HEADERS ? 'extended' : 'structured');
    return undefined;
  }

  #reply(type: number, ...fields: Buffer[]): Promise<void> {
    const data = Buffer.concat(fields);
    const header = [uint64(Magic.OPTION_REPLY), uint32(this.#option), uint32(type), uint32(data.length)];
    return this.host.write(Buffer.concat([...header, data]));
  }

  async #list(): Promise<void> {
    for (const name of await orRefuse(this.host.listExports()))
      await this.#reply(OptionReply.SERVER, countedString(name));
    await this.#reply(OptionReply.ACK);
  }

  async #startTls(): Promise<void> {
    if (this.#isEncrypted) throw new OptionRefusal(OptionError.INVALID, 'TLS has started already');
    if (this.host.tls === 'off') throw new OptionRefusal(OptionError.POLICY, 'this server has no TLS configured');
    await this.#reply(OptionReply.ACK);
    await this.host.startTls();
    this.#isEncrypted = true;
    this.#replyFormat = 'simple';
    this.#selection = undefined;
  }

  async #chooseFormat(format: ReplyFormat): Promise<void> {
    if (this.#replyFormat === format) throw new OptionRefusal(OptionError.INVALID, `${format} replies are on already`);
    this.#refuseIfExtended();
    this.#replyFormat = format;
    await this.#reply(OptionReply.ACK);
  }

  #refuseIfExtended(): void {
    if (this.#replyFormat !== 'extended') return;
    throw new OptionRefusal(OptionError.EXTENDED_HEADERS_REQUIRED, 'extended headers rule this option out');
  }

  async #metaContexts(data: OptionData): Promise<void> {
    const isListing = this.#option === Option.LIST_META_CONTEXT;
    const exportName = data.string();
    const queries = data.list(data.uint32(), () => data.string());
    data.expectEnd();
    if (!isListing && this.#replyFormat === 'simple') {
      throw new OptionRefusal(OptionError.INVALID, 'meta contexts need structured replies');
    }
    const opened = await orRefuse(this.host.openExport(exportName, 'describe'));
    try {
      const names = await orRefuse(matchContexts(opened, queries, isListing));
      if (!isListing) this.#selection = { exportName, contexts: await orRefuse(prepareContexts(opened, names)) };
      for (const [id, name] of names.entries()) {
        await this.#reply(OptionReply.META_CONTEXT, uint32(isListing ? 0 : id), Buffer.from(name));
      }
      await this.#reply(OptionReply.ACK);
    } finally {
      opened.release();
    }
  }

  #describe(data: OptionData): Promise<Agreement<Export> | undefined> {
    const name = data.string();
    const wanted = data.list(data.uint16(), () => data.uint16());
    data.expectEnd();
    return this.#open(name, this.#option === Option.GO, async (opened) => {
      await this.#reply(OptionReply.INFO, uint16(Info.EXPORT), this.#sizeAndFlags(opened));
      if (wanted.includes(Info.NAME)) await this.#reply(OptionReply.INFO, uint16(Info.NAME), Buffer.from(opened.name));
      if (wanted.includes(Info.BLOCK_SIZE)) {
        await this.#reply(OptionReply.INFO, uint16(Info.BLOCK_SIZE), ...[1, PAGE_BYTES, MAX_PAYLOAD_BYTES].map(uint32));
      }
      if (wanted.includes(Info.IDENTITY) && opened.identity !== undefined)
        await this.#reply(OptionReply.INFO, uint16(Info.IDENTITY), encodeIdentity(opened.identity));
      await this.#reply(OptionReply.ACK);
    });
  }

  #exportName(name: string): Promise<Agreement<Export> | undefined> {
    this.#refuseIfExtended();
    const padding = Buffer.alloc(this.#omitsZeroes ? 0 : 124);
    return this.#open(name, true, (opened) => this.host.write(Buffer.concat([this.#sizeAndFlags(opened), padding])));
  }

  async #open(name: string, isFinal: boolean, announce: (opened: Export) => Promise<void>) {
    const opened = await orRefuse(this.host.openExport(name, isFinal ? 'serve' : 'describe'));
    let agreement: Agreement<Export> | undefined;
    try {
      await announce(opened);
      const contexts = this.#selection?.exportName === name ? this.#selection.contexts : [];
      if (isFinal)
        agreement = { opened, session: { replyFormat: this.#replyFormat, readOnly: opened.readOnly, contexts } };
      return agreement;
    } finally {
      if (agreement === undefined) opened.release();
    }
  }

  #sizeAndFlags({ sizeBytes, readOnly }: Export): Buffer {
    const { HAS_FLAGS, FLUSH, MULTI_CONN, CACHE, READ_ONLY, FUA, TRIM, WRITE_ZEROES, FAST_ZERO } = ExportFlag;
    const access = readOnly ? READ_ONLY : FUA | TRIM | WRITE_ZEROES | FAST_ZERO;
    const fragments = this.#replyFormat === 'simple' ? 0 : ExportFlag.DONT_FRAGMENT;
    return Buffer.concat([uint64(sizeBytes), uint16(HAS_FLAGS | FLUSH | MULTI_CONN | CACHE | access | fragments)]);
  }
}

/** Resolves to undefined if the client aborts, and rejects if the connection must be closed. */
export function negotiate<Export extends OpenedExport>(
  host: HandshakeHost<Export>,
): Promise<Agreement<Export> | undefined> {
  return new Handshake(host).run();
}
