import { copyFileSync, mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../lib/ports.js';
import { run } from '../lib/run.js';
import { createAuthority } from '../lib/tls.js';
import { Volumes } from './volumes.js';

/** The volumes, and with them the places and the certificates that contenders use. */
export async function setUp(parentFolder, cleanup) {
  const folder = mkdtempSync(join(parentFolder, 'blockgate-bench-'));
  cleanup.add(() => run('rm', ['-rf', '--one-file-system', folder]));
  const [mountFolder, mountFile, clientFolder] = ['mount', 'mount.img', '.pki/libnbd'].map((name) =>
    join(folder, name),
  );
  for (const each of [mountFolder, clientFolder]) mkdirSync(each, { recursive: true });
  writeFileSync(mountFile, '');
  const certificates = await (await createAuthority(join(folder, 'authority'))).server();
  copyFileSync(join(certificates, 'ca-cert.pem'), join(clientFolder, 'ca-cert.pem'));
  process.env.BLOCKGATE_STATE_DIR = join(folder, 'state');
  const places = { certificates, mountFolder, mountFile, socket: join(folder, 'nbd.sock'), port: await freePort() };
  return Object.assign(new Volumes(folder, cleanup), places);
}
