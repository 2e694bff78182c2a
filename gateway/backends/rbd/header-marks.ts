/** An image's write mark as Ceph keeps it, and what its header tells of who has held the lock. */

import { Errno } from '../../../native/errors.js';
import type { Out } from '../../../native/ffi.js';
import { declareResource } from '../../../native/leftovers.js';
import { libc } from '../../../native/libc.js';
import { librados } from '../../../native/librados.js';
import { cephResult } from './ceph-context.js';
import { CephDecoder } from './ceph-decoder.js';
import { encodeStruct, encodeText } from './ceph-encoder.js';
import type { HeirAccess, LeftJournal, LockWatch } from './heir.js';
import { JournalFiles } from './journal-file.js';
import { LOCK_NAME } from './leave-lock.js';
import { headerName } from './object-names.js';
import { isFormat1, type RbdImage } from './rbd-image.js';
import { countersAt, takeCounters } from './watches.js';
import { decodeMark, encodeMark, MARK_KEY, NO_MARK, type WriteMark } from './write-mark.js';

/** What `HeaderLock` writes into the description of its lock. */
const TENURE = /blockgate ([0-9a-f-]{36})/;
const ONE_PAIR = Buffer.of(1, 0, 0, 0);

export class HeaderMarks implements HeirAccess {
  readonly label: string;
  readonly journals: JournalFiles;
  readonly #header: string;
  readonly #ids: string;
  #undeclareLock: (() => void) | undefined;
  #namesJournal = false;

  constructor(private readonly image: RbdImage) {
    this.label = image.label;
    this.#header = headerName(image.ids.imageId);
    this.#ids = `${image.pool.client.clusterId}/${image.ids.poolId}/${image.ids.imageId}`;
    this.journals = new JournalFiles(this.#ids, image.label);
  }

  /** Whether the mark that was stored last, or is being stored, names a journal. */
  get namesJournal(): boolean {
    return this.#namesJournal;
  }

  #noteNamesJournal(namesJournal: boolean): void {
    this.#namesJournal = namesJournal;
    if (!namesJournal) this.release();
    else
      this.#undeclareLock ??= declareResource({
        kind: 'rbd-journaled-lock',
        pool: this.image.pool.handle,
        header: this.#header,
      });
  }

  /** Call before the image is closed. */
  release(): void {
    this.#undeclareLock?.();
    this.#undeclareLock = undefined;
  }

  /** Not through librbd, which would announce each change of metadata, and so empty this gateway's own cache. */
  async #call(verb: string, method: string, input: Buffer): Promise<Buffer> {
    const action = `${verb} ${this.label}`;
    const call = { object: this.#header, method, input };
    const { result, output } = await this.image.pool.callClass(this.image.caller(action), call);
    if (result !== -Errno.ENOENT || method === 'rbd.metadata_set') cephResult(result, action);
    return output;
  }

  async readMark(): Promise<WriteMark> {
    if (isFormat1(this.image.ids)) return NO_MARK;
    const output = await this.#call('read the write-back mark of', 'rbd.metadata_get', encodeText(MARK_KEY));
    if (output.length === 0) return NO_MARK;
    return decodeMark(new CephDecoder(output, this.#header).text(), this.#ids, this.label);
  }

  async storeMark(mark: WriteMark): Promise<void> {
    const verb = 'store the write-back mark of';
    const [key, text] = [encodeText(MARK_KEY), encodeMark(mark, this.#ids)];
    if (mark.unsaved !== undefined) this.#noteNamesJournal(true);
    if (text === undefined) await this.#call(verb, 'rbd.metadata_remove', key);
    else await this.#call(verb, 'rbd.metadata_set', Buffer.concat([ONE_PAIR, key, encodeText(text)]));
    if (mark.unsaved === undefined) this.#noteNamesJournal(false);
  }

  async readTenure(): Promise<string | undefined> {
    if (isFormat1(this.image.ids)) return undefined;
    const info = await this.#call('read the lock of', 'lock.get_info', encodeStruct(LOCK_NAME));
    return TENURE.exec(info.toString('latin1'))?.[1];
  }

  /**
   * Ceph cannot pass a lock on in one step, and one that was taken and given up leaves no trace in the header. But librbd
   * and the kernel announce each lock that they take to all who watch. So notices, and errors of the watch, are counted,
   * and there must be just one: this client's own.
   */
  async watchLock(): Promise<LockWatch> {
    const { image } = this;
    const rados = librados();
    const action = `watch the lock of ${this.label}`;
    const call = image.caller(action);
    const block = takeCounters();
    image.afterClose.add(() => block.release());
    const watch: Out<number> = [0];
    const count = libc.countingCallback;
    cephResult(await call(rados.watch, image.pool.handle, this.#header, watch, count, count, block.address), action);
    const end = async () => {
      // Its answer comes behind every notice that was sent before.
      const hasAnswer = await this.readTenure().then(Boolean, () => false);
      const results = [
        await call(rados.awaitWatchCallbacks, image.pool.client.handle),
        await call(rados.checkWatch, image.pool.handle, watch[0]),
      ];
      const noticeCount = Atomics.load(countersAt(block.address), 0);
      await call(rados.unwatch, image.pool.handle, watch[0]);
      await call(rados.awaitWatchCallbacks, image.pool.client.handle);
      return hasAnswer && results.every((result) => result >= 0) && noticeCount === 1;
    };
    return { end };
  }

  /** Whether a gateway of this host has ended with answered writes that the image may lack. */
  async hasJournalLeftHere(): Promise<boolean> {
    const { unsaved } = await this.readMark();
    return unsaved !== undefined && this.journals.isLeft(unsaved.journal);
  }

  /** Whether the image may lack answered writes, and the lock under which they could be replayed is gone. */
  async hasForfeitedJournal(): Promise<boolean> {
    const { unsaved } = await this.readMark();
    return unsaved !== undefined && unsaved.tenure !== ((await this.readTenure()) ?? '');
  }

  claimJournal(id: string): Promise<LeftJournal> {
    return this.journals.claim(id);
  }
}
