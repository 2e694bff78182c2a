/** fio's `iolog`, versions 2 and 3, as a trace that threads can share. */
import { MAX_PAYLOAD_BYTES } from '../../gateway/nbd/protocol.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';
import { readTextFile } from '../text/text-file.js';
import { Action, Trace } from './trace.js';

const HEADER = /^fio version ([23]) iolog$/;
/** A file's name may have spaces in it, so a line is read from its end. */
const LINE = /^(?<file>.+?)\s+(?<action>[a-z]+)(?:\s+(?<offset>\d+)\s+(?<length>\d+))?$/;
const TIMESTAMP = /^\d+\s+/;
const ACTIONS: Record<string, number> = {
  read: Action.READ,
  write: Action.WRITE,
  trim: Action.TRIM,
  sync: Action.FLUSH,
  datasync: Action.FLUSH,
};
/** A replay has one volume, and goes as fast as it can. */
const IGNORED_ACTIONS = ['add', 'open', 'close', 'wait'];
const MAX_TRIM_BYTES = 2 ** 32 - 1;
const MAX_IOLOG_BYTES = 256 * MIB;
const SHOWN_CHARACTERS = 80;
const REMEDY = 'Record one with `fio --write_iolog`; a request is "FILE read|write|trim|sync OFFSET LENGTH"';

function parseRequest(line: string): { file: string; action: number; offset: number; length: number } | undefined {
  const { file = '', action: word = '', offset: offsetText, length: lengthText } = LINE.exec(line)?.groups ?? {};
  if (IGNORED_ACTIONS.includes(word)) return undefined;
  if (!Object.hasOwn(ACTIONS, word)) throw new Error('is no request');
  const action = ACTIONS[word] as number;
  if (action === Action.FLUSH) return { file, action, offset: 0, length: 0 };
  const [offset, length] = [Number(offsetText), Number(lengthText)];
  if (!Number.isSafeInteger(offset + length)) throw new Error('lacks a valid offset and length');
  const maxBytes = action === Action.TRIM ? MAX_TRIM_BYTES : MAX_PAYLOAD_BYTES;
  if (length === 0 || length > maxBytes) throw new Error(`must have a length from 1 to ${maxBytes}`);
  return { file, action, offset, length };
}

function parseIolog(text: string, name: string): Trace {
  const refusal = (cause: string, remedy = REMEDY) => new BlockgateError(Errno.EINVAL, `${name}: ${cause}`, remedy);
  const [header = '', ...lines] = text.split('\n').map((line) => line.trim());
  const version = HEADER.exec(header)?.[1];
  if (version === undefined) throw refusal('it must begin with "fio version 2 iolog", or the same with 3');
  const trace = Trace.withRoomFor(lines.length);
  let onlyFile: string | undefined;
  for (const [index, line] of lines.entries()) {
    if (line === '') continue;
    try {
      if (version === '3' && !TIMESTAMP.test(line)) throw new Error('lacks its timestamp');
      const request = parseRequest(version === '3' ? line.replace(TIMESTAMP, '') : line);
      if (request === undefined) continue;
      onlyFile ??= request.file;
      if (request.file !== onlyFile)
        throw new Error(`is about another file than ${onlyFile}, and a replay has one volume`);
      trace.add(request.action, request.offset, request.length);
    } catch (error) {
      throw refusal(
        `line ${index + 2} ${(error as Error).message}: ${JSON.stringify(line.slice(0, SHOWN_CHARACTERS))}`,
      );
    }
  }
  if (trace.summary().endBytes === 0) throw refusal('it has no read, write or trim');
  return trace;
}

export async function readIolog(path: string): Promise<Trace> {
  return parseIolog(await readTextFile(path, 'iolog', undefined, MAX_IOLOG_BYTES), path);
}
