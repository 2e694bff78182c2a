/** Where passphrases come from, and how long they are kept. */
import { stat } from 'node:fs/promises';
import { isatty } from 'node:tty';
import type { Passphrases } from '../../../gateway/backends/luks/passphrases.js';
import type { Cleanup } from '../../../gateway/cleanup.js';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import type { Secret } from '../../../native/secret-memory.js';
import { callsNear, onPath } from '../../host/paths.js';
import { readSecretFile, readToEnd, readTyped, STDIN } from './read-secret.js';

type Passphrase = Passphrases['secrets'][number];

const turn = new BigInt64Array(new SharedArrayBuffer(8));
/** One question at a time. It may stand for hours. */
const standardInput = new BlockingCalls('standard input', { limit: 1 });
/** What cannot be read twice stays for the life of the process, since a volume may be opened again. */
const keptSecrets = new Map<string, Promise<Secret>>();

function readOnce(name: string, read: () => Promise<Secret>): Promise<Secret> {
  const reading = keptSecrets.get(name) ?? read();
  keptSecrets.set(name, reading);
  return reading;
}

async function readStandardInput(): Promise<Secret> {
  const secret = await standardInput.run(() => readToEnd(STDIN, 'standard input'));
  if (secret.length > 0) return secret;
  secret.wipe();
  const remedy = 'Name a file: what was piped into a gateway does not reach the one that replaces it';
  throw new BlockgateError(Errno.EACCES, 'standard input holds no passphrase', remedy);
}

async function secretIn(path: string, cleanup: Cleanup): Promise<Secret> {
  if (path === '/dev/stdin') return readOnce(path, readStandardInput);
  const action = `read the key file ${path}`;
  const remedy = '--key-file names a file that holds the passphrase';
  const isFile = !keptSecrets.has(path) && (await onPath(path, action, () => stat(path), { remedy })).isFile();
  if (isFile) {
    const secret = await onPath(path, action, () => readSecretFile(path), { discard: (late) => late.wipe() });
    cleanup.add(() => secret.wipe());
    return secret;
  }
  // Whatever writes to a pipe may be asking somebody, so there is no limit on the time.
  return readOnce(path, () => callsNear(path).run(() => readSecretFile(path))).catch((error) =>
    Promise.reject(error instanceof BlockgateError ? error : systemError(errnoOf(error), action, remedy)),
  );
}

const passphraseOf = ({ address, length }: Secret, origin: string): Passphrase => ({ address, length, origin });

/** They are valid until `cleanup` runs. */
export async function passphrasesIn(keyFiles: string[], cleanup: Cleanup): Promise<Passphrases> {
  const secrets: Passphrase[] = [];
  for (const path of keyFiles) secrets.push(passphraseOf(await secretIn(path, cleanup), path));
  return { secrets, turn };
}

export const canAsk = () => isatty(STDIN);

/** `known`, and one more from the terminal. The question about a `label` is asked only once. */
export async function withTyped(known: Passphrases, label: string): Promise<Passphrases> {
  if (!canAsk()) {
    const cause = `${label} needs a passphrase, and there is no terminal to ask on`;
    throw new BlockgateError(Errno.EACCES, cause, 'Name a file that holds it as --key-file');
  }
  const secret = await readOnce(`typed for ${label}`, () => standardInput.run(() => readTyped(label)));
  return { ...known, secrets: [...known.secrets, passphraseOf(secret, 'the terminal')] };
}
