import { type Address, viewOf } from '../../../../native/ffi.js';
import type { Range } from '../../../device.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { CephDecoder } from '../../rbd/ceph-decoder.js';
import type { ObjectFileName } from '../stores/file-names.js';
import type { FolderCalls } from '../stores/folder-calls.js';
import type { FileFacts, HeldCopy } from '../stores/held-copy.js';
import { type FilePin, fill } from '../stores/object-file.js';
import type { OmapBuilder } from '../stores/object-store.js';
import type { GroupCopy } from './group-copy.js';

/** An object in an export, known by where its parts are in that file. */
export class ArchivedObject implements HeldCopy {
  readonly path: string;
  readonly lastingPath = undefined;
  readonly isChecksummed = false;
  sizeBytes = 0;
  readonly attributeSections: Range[] = [];
  readonly omapSections: Range[] = [];
  readonly #dataPieces: Range[] = [];

  constructor(
    private readonly archive: FilePin,
    readonly name: ObjectFileName,
    readonly group: GroupCopy,
    private readonly calls: FolderCalls,
  ) {
    this.path = `${name.object} in ${archive.path}`;
  }

  addData(piece: Range): void {
    this.#dataPieces.push(piece);
    this.sizeBytes += piece.length;
  }

  /** The archive was pinned when it was listed. */
  async pin(): Promise<void> {}

  async stat(): Promise<FileFacts> {
    return { sizeBytes: this.sizeBytes, modifiedMs: 0, changedMs: 0 };
  }

  /** From `offset` in what `pieces` of the archive make up together. */
  #fill(pieces: Range[], bytes: Buffer, offset: number): Promise<void> {
    return this.archive.withFile(async (file) => {
      let [skippedBytes, rest] = [offset, bytes];
      for (const piece of pieces) {
        const part = rest.subarray(0, Math.max(0, piece.length - skippedBytes));
        await fill(file, this.archive.path, part, piece.offset + skippedBytes);
        [skippedBytes, rest] = [Math.max(0, skippedBytes - piece.length), rest.subarray(part.length)];
      }
      if (rest.length > 0) throw new CorruptionError(this.path, 'it ends early');
    });
  }

  async #readPieces(pieces: Range[], length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafeSlow(length);
    await this.calls.ask(`read ${this.path}`, () => this.#fill(pieces, bytes, 0));
    return bytes;
  }

  read(offset: number, length: number, address: Address): Promise<void> {
    return this.calls.gate.run(() => this.#fill(this.#dataPieces, viewOf(address, length), offset));
  }

  readStart(length: number): Promise<Buffer> {
    return this.#readPieces(this.#dataPieces, length);
  }

  async *#entriesOf(sections: Range[]): AsyncGenerator<readonly [string, Buffer]> {
    for (const section of sections) {
      const { body } = new CephDecoder(await this.#readPieces([section], section.length), this.path).struct();
      yield* body.list(() => [body.text(), body.take(body.u32())] as const);
    }
  }

  async attribute(name: string): Promise<Buffer | undefined> {
    for await (const [key, value] of this.#entriesOf(this.attributeSections)) if (key === name) return value;
    return undefined;
  }

  async addOmapTo(omap: OmapBuilder): Promise<void> {
    for await (const [key, value] of this.#entriesOf(this.omapSections))
      if (key.startsWith(omap.keyPrefix)) omap.add(key, value);
  }
}
