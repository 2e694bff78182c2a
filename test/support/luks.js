/** LUKS volumes made by cryptsetup, with keys that are quick to derive. */
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../../scripts/lib/run.js';
import { needsPrograms } from './needs.js';
import { MIB, scratchFolder } from './scratch.js';

export const PASSPHRASE = 'correct h\u00f6rse battery';
export const QUICK_KEY = ['--pbkdf=pbkdf2', '--pbkdf-force-iterations=1000'];
/** Where the data of a volume from `formatLuks` starts. */
export const DATA_AT = 2 * MIB;

export const needsCryptsetup = () => needsPrograms('cryptsetup');
export const cryptsetup = (...args) => run('cryptsetup', ['--batch-mode', '--disable-locks', ...args]);

export function keyFileWith(t, text = PASSPHRASE) {
  const path = join(scratchFolder(t), 'key');
  writeFileSync(path, text);
  return path;
}

export function formatLuks(path, keyFile, ...options) {
  const cost = options.some((option) => option.startsWith('--pbkdf')) ? [] : QUICK_KEY;
  const place = options.some((option) => option.startsWith('--offset')) ? [] : [`--offset=${DATA_AT / 512}`];
  return cryptsetup('luksFormat', `--key-file=${keyFile}`, ...cost, ...place, ...options, path);
}

export async function luksFile(t, plainBytes, ...options) {
  const [path, keyFile] = [join(scratchFolder(t), 'disk.luks'), keyFileWith(t)];
  writeFileSync(path, '');
  truncateSync(path, DATA_AT + plainBytes);
  await formatLuks(path, keyFile, ...options);
  return { path, keyFile, source: `luks:${path}`, keyArgs: ['--key-file', keyFile] };
}
