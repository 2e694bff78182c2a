/** The folders that a gateway writes to, besides those of its exports. */
import { resolve } from 'node:path';
import { defaultStateDirectory } from '../../gateway/backends/rbd/owner-record.js';
import { checkCanHoldFiles } from '../host/paths.js';

export async function examineStateFolder(): Promise<string> {
  const folder = resolve(defaultStateDirectory());
  const remedy = 'Point BLOCKGATE_STATE_DIR at a lasting, writable folder; `status` and RBD locks depend on it';
  await checkCanHoldFiles(folder, remedy);
  return folder;
}

export async function examineOverlayFolder(): Promise<string> {
  const folder = resolve(process.env.TMPDIR || '/var/tmp');
  await checkCanHoldFiles(folder, 'Point TMPDIR at a writable folder; --snapshot and `browse` depend on it');
  return folder;
}
