/** libvirt keeps each secret as UUID.xml, which describes it, and UUID.base64, which holds it. */

import { readdir } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { exists, onPath } from '../../host/paths.js';
import { readTextFile } from '../../text/text-file.js';
import { readXml } from './xml.js';

export type SecretRef = { uuid: string } | { usage: string };

const REMEDY = 'Name the folder that has its UUID.xml and UUID.base64 with --secrets, or give a --keyring';
/** The key's type, its time of creation and its length, and then at least 128 bits. */
const MIN_KEY_BYTES = 28;

async function libvirtFolders(): Promise<string[]> {
  const ofUser = join(process.env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'libvirt/secrets');
  const folders = [ofUser, '/etc/libvirt/secrets'];
  const found = await Promise.all(folders.map(exists));
  return folders.filter((_, index) => found[index]);
}

/** libvirt reads a UUID in either case, with or without hyphens. */
const plainUuid = (uuid: string) => uuid.toLowerCase().replace(/[-\s]/g, '');

async function describes(path: string, secret: SecretRef): Promise<boolean> {
  try {
    const description = await readXml(path, 'secret', 'secret');
    if ('uuid' in secret) return plainUuid(description.child('uuid')?.text ?? '') === plainUuid(secret.uuid);
    const usage = description.child('usage');
    return usage?.attribute('type') === 'ceph' && usage.child('name')?.text === secret.usage;
  } catch {
    // One damaged description must not hide the other secrets.
    return false;
  }
}

async function keyFilesIn(folder: string, secret: SecretRef): Promise<string[]> {
  const names = await onPath(folder, `read the secrets in ${folder}`, () => readdir(folder), { remedy: REMEDY });
  const found: string[] = [];
  for (const name of names.filter((each) => each.endsWith('.base64'))) {
    const stem = name.slice(0, -'.base64'.length);
    const isNamedSo = 'uuid' in secret && plainUuid(stem) === plainUuid(secret.uuid);
    if (isNamedSo || (await describes(join(folder, `${stem}.xml`), secret))) found.push(join(folder, name));
  }
  return found;
}

async function readKey(path: string): Promise<string> {
  const key = (await readTextFile(path, 'secret')).replace(/\s/g, '');
  if (/^[A-Za-z0-9+/]+={0,2}$/.test(key) && Buffer.from(key, 'base64').length >= MIN_KEY_BYTES) return key;
  throw new BlockgateError(
    Errno.EINVAL,
    `the secret ${path} is not a Ceph key`,
    'Save the output of `ceph auth get-key` in it',
  );
}

/** The Ceph key in a secret, from `folder` or else from libvirt's own. */
export async function findCephKey(secret: SecretRef, folder: string | undefined): Promise<string> {
  const label = 'uuid' in secret ? secret.uuid : `for ${JSON.stringify(secret.usage)}`;
  for (const each of folder === undefined ? await libvirtFolders() : [folder]) {
    const [path, rival] = await keyFilesIn(each, secret);
    if (rival !== undefined)
      throw new BlockgateError(Errno.EINVAL, `both ${path} and ${rival} are the secret ${label}`, 'Remove one');
    if (path !== undefined) return readKey(path);
  }
  throw new BlockgateError(Errno.ENOENT, `found no secret ${label} in ${folder ?? "libvirt's folders"}`, REMEDY);
}
