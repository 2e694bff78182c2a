/** The folders that a gateway writes to, besides those of its exports. */
import { resolve } from 'node:path';
import { examineJournalRoot, JOURNAL_REMEDY, journalRoot } from '../../gateway/backends/rbd/journal-file.js';
import { defaultStateDirectory } from '../../gateway/backends/rbd/owner-record.js';
import { BlockgateError, errnoOf, messageOf } from '../../native/errors.js';
import { checkCanHoldFiles } from '../host/paths.js';
import { formatSize } from '../text/units.js';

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

export async function examineJournalFolder(): Promise<string> {
  const remedy = `${JOURNAL_REMEDY}; --cache-mode writeback depends on it`;
  const freeBytes = await examineJournalRoot().catch((error) =>
    Promise.reject(new BlockgateError(errnoOf(error), messageOf(error), remedy)),
  );
  await checkCanHoldFiles(journalRoot(), remedy);
  return `${journalRoot()}, with ${formatSize(freeBytes)} free`;
}
