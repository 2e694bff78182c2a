/** Text files that people write, in whatever form their editor saved them. */
import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';
import { onPath } from '../host/paths.js';
import { formatSize } from './units.js';

const MAX_TEXT_BYTES = 4 * MIB;

/** UTF-32LE comes before UTF-16LE, whose mark is the start of its own. */
const BYTE_ORDER_MARKS = [
  ['utf-32le', 'fffe0000'],
  ['utf-32be', '0000feff'],
  ['utf-16le', 'fffe'],
  ['utf-16be', 'feff'],
  ['utf-8', 'efbbbf'],
] as const;

/** Without a mark, the zero bytes of the first character tell, since every format here starts in ASCII. */
function unicodeFormOf(bytes: Buffer): string | undefined {
  const start = bytes.toString('hex', 0, 4);
  const marked = BYTE_ORDER_MARKS.find(([, mark]) => start.startsWith(mark));
  if (marked !== undefined) return marked[0];
  if (bytes[0] === 0) return bytes[1] === 0 ? 'utf-32be' : 'utf-16be';
  if (bytes[1] === 0) return bytes[2] === 0 && bytes[3] === 0 ? 'utf-32le' : 'utf-16le';
  return undefined;
}

function decodeStrictly(bytes: Buffer, encoding: string): string {
  if (!encoding.startsWith('utf-32')) {
    // Only when streaming does every Node release tell windows-1252 from Latin-1.
    const decoder = new TextDecoder(encoding, { fatal: true });
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  }
  let text = '';
  for (let at = 0; at < bytes.length; at += 4) {
    text += String.fromCodePoint(encoding === 'utf-32le' ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at));
  }
  return text;
}

function firstLineThatIsNotUtf8(bytes: Buffer): number {
  const lines = bytes.toString('utf8').split(/\r\n?|\n/);
  return lines.findIndex((line) => line.includes('\ufffd')) + 1;
}

async function readBounded(path: string, what: string, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  const action = `read the ${what} ${path}`;
  const explain = (error: unknown) => {
    throw systemError(errnoOf(error), action, 'Check the path and its permissions');
  };
  const readAll = async () => {
    for await (const chunk of createReadStream(path, { end: maxBytes })) chunks.push(chunk);
  };
  const stats = await onPath(path, action, () => stat(path).catch(explain));
  // Behind a pipe there may be somebody typing a passphrase.
  await (stats.isFile() ? onPath(path, action, () => readAll().catch(explain)) : readAll().catch(explain));
  const bytes = Buffer.concat(chunks);
  if (bytes.length <= maxBytes) return bytes;
  throw new BlockgateError(Errno.EFBIG, `the ${what} ${path} exceeds ${formatSize(maxBytes)}`, 'Check the path');
}

/**
 * Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with "\n". `what` names
 * the kind of file, such as "configuration". A code page is never guessed, but a format that can declare one
 * passes `declaredEncoding`, which is given the file as Latin-1. Errors never quote the file, which may hold a key.
 */
export async function readTextFile(
  path: string,
  what: string,
  declaredEncoding: (text: string) => string | undefined = () => undefined,
  maxBytes = MAX_TEXT_BYTES,
): Promise<string> {
  const bytes = await readBounded(path, what, maxBytes);
  const encoding = unicodeFormOf(bytes) ?? declaredEncoding(bytes.toString('latin1')) ?? 'utf-8';
  const refusal = (cause: string) =>
    new BlockgateError(Errno.EILSEQ, `the ${what} ${path} ${cause}`, 'Save it as UTF-8');
  let text: string;
  try {
    text = decodeStrictly(bytes, encoding);
  } catch {
    const where = encoding === 'utf-8' ? ` in line ${firstLineThatIsNotUtf8(bytes)}` : '';
    throw refusal(`cannot be read as ${encoding.toUpperCase()}${where}`);
  }
  if (text.includes('\0')) throw refusal('holds zero bytes, so it is not text, or mixes encodings');
  return text.replace(/^\ufeff+/, '').replace(/\r\r\n|\r\n?/g, '\n');
}
