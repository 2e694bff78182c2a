/** A volume's LUKS header. libcryptsetup reads only files, so it gets a copy in memory, which it may also repair. */
import { ftruncateSync, writeSync } from 'node:fs';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import {
  ANY_SLOT,
  cryptsetup,
  Field,
  FLAGS_OF_REQUIREMENTS,
  jsonOf,
  SlotState,
  STRUCT_BYTES,
} from '../../../native/cryptsetup.js';
import { BlockgateError, Errno, systemError } from '../../../native/errors.js';
import type { Address, Out } from '../../../native/ffi.js';
import { checked, libc } from '../../../native/libc.js';
import { MIB } from '../../../native/memory.js';
import type { Secret, SecretPlace } from '../../../native/secret-memory.js';
import { Cleanup } from '../../cleanup.js';
import type { BlockDevice, Range } from '../../device.js';
import { readBytes } from '../../io/device-io.js';
import { CorruptionError, hasTextAt, SECTOR_BYTES } from '../../layout/on-disk.js';
import { splitRange } from '../../layout/split-range.js';
import { clipRanges, mergeRanges } from '../../ranges.js';

export const LUKS_MAGIC = 'LUKS\xba\xbe';
/** librbd's, for a clone whose key is not its parent's. */
const OWN_KEY_CLONE_MAGIC = 'RBDL\xba\xbe';
/** Both copies of LUKS2's metadata at their largest, and then with all key slots. */
const [MAX_METADATA_BYTES, MAX_HEADER_BYTES] = [8 * MIB, 136 * MIB];
const MFD_CLOEXEC = 1;
/** Rounds of PBKDF2, or kibibytes that Argon2 passes over. Either takes minutes; cryptsetup aims at 2 s. */
const MAX_COST = 2 ** 28;
const LUKS1_DIGEST_ROUNDS_AT = 164;

/** How the data is encrypted, and where it lies. */
export interface LuksLayout {
  version: string;
  uuid: string;
  keyBytes: number;
  sectorBytes: number;
  dataAt: number;
  /** Absent if the data goes on to the end of the volume. */
  dataBytes: number | undefined;
  firstIv: number;
}

interface Luks2Json {
  segments?: Record<string, { size: string }>;
  digests?: Record<string, { iterations?: number }>;
}

function notLoaded(start: Buffer, label: string): BlockgateError {
  if (hasTextAt(start, 0, LUKS_MAGIC))
    return new CorruptionError(label, 'libcryptsetup rejects its LUKS header', '`cryptsetup luksDump` tells why');
  if (hasTextAt(start, 0, OWN_KEY_CLONE_MAGIC)) {
    const cause = `${label} is a clone with a key of its own, while its parent's data has another`;
    return new BlockgateError(Errno.ENOTSUP, cause, 'Flatten it with `rbd flatten`, giving both passphrases');
  }
  const remedy =
    'Inside an image, write luks:qcow2: or the like; for a LUKS partition, use `blockgate browse` without luks:';
  return new BlockgateError(Errno.EINVAL, `${label} does not start with a LUKS header`, remedy);
}

export class LuksHeader {
  readonly #calls = new BlockingCalls('libcryptsetup', { limit: 1 });
  #handle: Address = 0;

  /** `start` is what the volume begins with. */
  private constructor(
    private readonly volume: BlockDevice,
    private readonly label: string,
    private readonly fd: number,
    readonly start: Buffer,
  ) {}

  /** Lends a copy to `use`, which calls `load` before all else. */
  static copyOf<Result>(volume: BlockDevice, label: string, use: (header: LuksHeader) => Promise<Result>) {
    return Cleanup.always(async (cleanup) => {
      const fd = checked(libc.memfdCreate('LUKS header', MFD_CLOEXEC), 'make a file in memory');
      cleanup.add(() => libc.close(fd));
      ftruncateSync(fd, Math.min(volume.sizeBytes, MAX_HEADER_BYTES));
      const start = await readBytes(volume, 0, Math.min(volume.sizeBytes, SECTOR_BYTES));
      const header = new LuksHeader(volume, label, fd, start);
      cleanup.add(() => header.#handle !== 0 && cryptsetup().free(header.#handle));
      await header.#copy([{ offset: 0, length: MAX_METADATA_BYTES }]);
      return use(header);
    });
  }

  async #copy(ranges: Range[]): Promise<void> {
    for (const range of clipRanges(mergeRanges(ranges), 0, Math.min(this.volume.sizeBytes, MAX_HEADER_BYTES))) {
      for (const { offset, length } of splitRange(range, MIB))
        writeSync(this.fd, await readBytes(this.volume, offset, length), 0, length, offset);
    }
  }

  #unsupported(flaw: string, remedy: string): BlockgateError {
    return new BlockgateError(Errno.ENOTSUP, `the LUKS volume ${this.label} ${flaw}`, remedy);
  }

  /** Rejects for whatever Blockgate would misread. */
  async load(): Promise<LuksLayout> {
    const library = cryptsetup();
    // It would write to standard output, which may be a download.
    library.setLogCallback(0, libc.idleCallback, 0);
    const opened: Out<Address> = [0];
    const result = await this.#calls.native(library.open, opened, `/proc/self/fd/${this.fd}`);
    if (result < 0) throw systemError(-result, `hand the header of ${this.label} to libcryptsetup`);
    [this.#handle] = opened;
    if ((await this.#calls.native(library.load, this.#handle, 0, 0)) < 0) throw notLoaded(this.start, this.label);
    const json: Luks2Json = JSON.parse(jsonOf(this.#handle) ?? '{}');
    this.#checkFeatures(json);
    this.#checkCosts(json);
    return this.#layout(json);
  }

  #checkFeatures({ segments = {} }: Luks2Json): void {
    const [library, handle] = [cryptsetup(), this.#handle];
    const useKernel = 'Open it with `cryptsetup open`, and name that device';
    const requirements: Out<number> = [0];
    library.flags(handle, FLAGS_OF_REQUIREMENTS, requirements);
    if (requirements[0] !== 0 || Object.keys(segments).length > 1) {
      const remedy = '`cryptsetup luksDump` shows which; `cryptsetup reencrypt` finishes the first';
      throw this.#unsupported('is half re-encrypted, or requires another feature', remedy);
    }
    const integrity = Buffer.alloc(STRUCT_BYTES);
    if (library.integrity(handle, integrity) === 0 && integrity.readUInt32LE(Field.TAG_BYTES) > 0)
      throw this.#unsupported('has integrity tags between its data', useKernel);
    const [cipher, keyBits] = [`${library.cipher(handle)}-${library.cipherMode(handle)}`, 8 * library.keyBytes(handle)];
    if (this.#activeSlots().length === 0)
      throw this.#unsupported('has no key slot left', 'Restore a backup of its header');
    if (cipher !== 'aes-xts-plain64' || (keyBits !== 256 && keyBits !== 512))
      throw this.#unsupported(`uses ${cipher} with ${keyBits} bits, not aes-xts-plain64 with 256 or 512`, useKernel);
  }

  #activeSlots(): number[] {
    const [library, handle] = [cryptsetup(), this.#handle];
    const isActive = (state: number) => state === SlotState.ACTIVE || state === SlotState.ACTIVE_LAST;
    const slots = Array.from({ length: library.slotCount(library.type(handle)) }, (_, slot) => slot);
    return slots.filter((slot) => isActive(library.slotState(handle, slot)));
  }

  /** Whoever made the header chose them, and a derivation cannot be stopped. */
  #checkCosts({ digests = {} }: Luks2Json): void {
    const costOf = (slot: number) => {
      const cost = Buffer.alloc(STRUCT_BYTES);
      cryptsetup().slotCost(this.#handle, slot, cost);
      return cost.readUInt32LE(Field.ITERATIONS) * Math.max(1, cost.readUInt32LE(Field.MEMORY_KIB));
    };
    const costs = [...this.#activeSlots().map(costOf), ...Object.values(digests).map((each) => each.iterations ?? 0)];
    if (cryptsetup().type(this.#handle) === 'LUKS1') costs.push(this.start.readUInt32BE(LUKS1_DIGEST_ROUNDS_AT));
    if (Math.max(...costs) > MAX_COST)
      throw this.#unsupported('would take many minutes to check a key', 'See the iterations in `cryptsetup luksDump`');
  }

  #layout({ segments = {} }: Luks2Json): LuksLayout {
    const [library, handle] = [cryptsetup(), this.#handle];
    const statedBytes = Object.values(segments)[0]?.size ?? 'dynamic';
    const layout = {
      version: library.type(handle),
      uuid: library.uuid(handle) ?? '',
      keyBytes: library.keyBytes(handle),
      sectorBytes: library.sectorBytes(handle),
      dataAt: Number(library.dataOffset(handle)) * SECTOR_BYTES,
      dataBytes: statedBytes === 'dynamic' ? undefined : Number(statedBytes),
      firstIv: Number(library.ivOffset(handle)),
    };
    if (layout.dataAt === 0 || layout.dataAt >= this.volume.sizeBytes)
      throw this.#unsupported('has a header, but no data behind it', 'It is a detached header, or was cut short');
    if (layout.dataAt + (layout.dataBytes ?? 0) > this.volume.sizeBytes)
      throw new CorruptionError(this.label, 'it ends before its LUKS data does', 'It may have been cut short');
    if (layout.firstIv > 2 ** 52) throw new CorruptionError(this.label, 'its LUKS header has an absurd first IV');
    return layout;
  }

  /** For `openSlot`. Key slots rarely lie beyond what was copied first. */
  copyKeySlots(): Promise<void> {
    const areas = this.#activeSlots().map((slot) => {
      const [offset, length]: [Out<number>, Out<number>] = [[0], [0]];
      cryptsetup().slotArea(this.#handle, slot, offset, length);
      return { offset: Number(offset[0]), length: Number(length[0]) };
    });
    return this.#copy(clipRanges(mergeRanges(areas), MAX_METADATA_BYTES, Infinity));
  }

  /** Fills `key` with the volume's, if the passphrase opens a key slot. */
  async openSlot({ address, length }: SecretPlace, key: Secret): Promise<boolean> {
    const keyBytes: Out<number> = [key.capacity];
    const { openSlot } = cryptsetup();
    const result = await this.#calls.native(openSlot, this.#handle, ANY_SLOT, key.address, keyBytes, address, length);
    if (result >= 0) key.length = keyBytes[0];
    if (result >= 0 || result === -Errno.EPERM) return result >= 0;
    const remedy = 'Its key slots may be damaged, or need more memory than there is: see `cryptsetup luksDump`';
    throw systemError(-result, `unlock ${this.label}`, remedy);
  }

  async hasKey({ address, length }: SecretPlace): Promise<boolean> {
    return (await this.#calls.native(cryptsetup().verifyKey, this.#handle, address, length)) >= 0;
  }
}
