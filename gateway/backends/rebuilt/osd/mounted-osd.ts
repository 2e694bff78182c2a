/** Reads the tree that `ceph-objectstore-tool --op fuse` shows of an OSD, or a copy of that. */
import { join } from 'node:path';
import { messageOf } from '../../../../native/errors.js';
import { MIB } from '../../../../native/memory.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { CephDecoder } from '../../rbd/ceph-decoder.js';
import { parseToolName } from '../stores/file-names.js';
import type { FolderContents } from '../stores/folder-contents.js';
import { ifAbsent, ObjectFile, readRecord } from '../stores/object-file.js';
import { unlessTimedOut } from '../stores/object-store.js';
import { listOmapKeys } from '../stores/omap-keys.js';
import { GroupCopy } from './group-copy.js';
import { decodeGroupInfo, decodeStoredLogEntry, type GroupInfo, type LogEntry, withFastInfo } from './group-records.js';
import { newerFirst, type Version } from './object-attributes.js';
import { decodeOsdMap, decodeOsdNumber } from './osd-map.js';
import { MAX_GROUP_BITS } from './pool-groups.js';
import { ShardHistory } from './shard-history.js';

const GROUP_FOLDER = /^(\d{1,10})\.([0-9a-f]{1,8})(?:s\d+)?_head$/;
const LOG_KEY = /^(\d{10})\.(\d{20})$/;
const INFO_KEY = '_info';
const MAX_MAP_BYTES = 256 * MIB;
/** Neighbouring epochs hardly differ, so an older map can stand in for a damaged one. */
const MAPS_TRIED = 8;

export interface Mount {
  path: string;
  /** What the user knows it by. */
  label: string;
  /** Set if it ends with this command. */
  isTemporary?: boolean;
}

export const isGroupName = (name: string) => GROUP_FOLDER.test(name);

export class MountedOsd {
  constructor(
    private readonly mount: Mount,
    private readonly contents: FolderContents,
  ) {}

  /** `groupNames` are the folders of its placement groups. What cannot be read is noted, and counts as absent. */
  async gather(groupNames: string[]): Promise<void> {
    const { contents, mount } = this;
    contents.hasOsds = true;
    const flawCount = contents.flaws.length;
    const without = (what: string) =>
      unlessTimedOut(
        (error) => void contents.noteFlaw(`going on without ${what} of ${mount.label}: ${messageOf(error)}`),
      );
    const osd = await this.#gatherMap().catch(without('the OSD map'));
    for (const name of groupNames) await this.#gatherGroup(name, osd).catch(without(`placement group ${name}`));
    if (osd !== undefined && contents.flaws.length === flawCount) contents.wholeOsds.add(osd);
  }

  async #decoderOf(path: string, maxBytes?: number): Promise<CephDecoder> {
    return new CephDecoder(await readRecord(this.contents.calls, path, maxBytes), path);
  }

  /** Resolves to the number of the OSD. */
  async #gatherMap(): Promise<number> {
    const folder = join(this.mount.path, 'meta', 'all');
    const names = await this.contents.calls.listNames(folder);
    const epochOf = (name: string) => Number(/:osdmap\.(\d+):/.exec(name)?.[1] ?? 0);
    const newestFirst = names.filter(epochOf).sort((a, b) => epochOf(b) - epochOf(a));
    const failures: unknown[] = [];
    for (const name of newestFirst.slice(0, MAPS_TRIED)) {
      const path = join(folder, name, 'data');
      const map = await this.#decoderOf(path, MAX_MAP_BYTES)
        .then((decoder) => decodeOsdMap(decoder, path))
        .catch(unlessTimedOut((error) => void failures.push(error)));
      if (map === undefined) continue;
      this.contents.maps.push({ ...map, origin: this.mount.label });
      const superblock = names.find((each) => each.includes(':osd_superblock:')) ?? 'osd_superblock';
      return decodeOsdNumber(await this.#decoderOf(join(folder, superblock, 'data')));
    }
    throw failures[0] ?? new CorruptionError(folder, 'it has no map');
  }

  async #readInfo(omap: string): Promise<GroupInfo> {
    const info = decodeGroupInfo(await this.#decoderOf(join(omap, INFO_KEY)));
    const fastInfo = await this.#decoderOf(join(omap, '_fastinfo')).catch(ifAbsent(undefined));
    return fastInfo ? withFastInfo(info, fastInfo) : info;
  }

  async #readLogAfter(version: Version, omap: string): Promise<LogEntry[]> {
    const { calls } = this.contents;
    const entries = [];
    for (const key of (await listOmapKeys(calls, omap, INFO_KEY)).sort()) {
      const [, epoch, change] = LOG_KEY.exec(key) ?? [];
      if (epoch === undefined || newerFirst({ epoch: Number(epoch), change: Number(change) }, version) >= 0) continue;
      entries.push(decodeStoredLogEntry(await readRecord(calls, join(omap, key)), join(omap, key)));
    }
    return entries.filter((entry) => entry !== undefined);
  }

  #omapOf(groupName: string): string {
    return join(this.mount.path, groupName, 'pgmeta', 'omap');
  }

  async #readGroup(name: string, osd: number | undefined): Promise<GroupCopy> {
    const [, poolId, seed = ''] = GROUP_FOLDER.exec(name) ?? [];
    const [bitsPath, omap] = [join(this.mount.path, name, 'bitwise_hash_bits'), this.#omapOf(name)];
    const bitCount = Number.parseInt((await readRecord(this.contents.calls, bitsPath)).toString(), 10);
    if (!(bitCount >= 0 && bitCount <= MAX_GROUP_BITS)) throw new CorruptionError(bitsPath, 'it is no number of bits');
    const info = await this.#readInfo(omap);
    const place = {
      label: join(this.mount.label, name),
      osd,
      poolId: Number(poolId),
      seed: Number.parseInt(seed, 16),
      bitCount,
    };
    const isRecovering = newerFirst(info.lastComplete, info.lastUpdate) > 0;
    return new GroupCopy(place, info, isRecovering ? await this.#readLogAfter(info.lastComplete, omap) : []);
  }

  /** Without the group's records its objects are still of use, as loose files are. */
  async #gatherGroup(name: string, osd: number | undefined): Promise<void> {
    const { contents, mount } = this;
    const folder = join(mount.path, name, 'all');
    const entries = await contents.calls.listNames(folder);
    const reading = this.#readGroup(name, osd);
    const group = await reading.catch(() => undefined);
    const history = new ShardHistory((version) => this.#readLogAfter(version, this.#omapOf(name)));
    for (const entry of entries) {
      const parsed = parseToolName(entry);
      if (parsed === undefined) continue;
      const label = mount.isTemporary ? `${parsed.object} on ${mount.label}` : undefined;
      const file = new ObjectFile(join(folder, entry), parsed, contents.calls, {
        isFolder: true,
        group,
        temporaryLabel: label,
      });
      contents.addCopy(file);
      if (parsed.generation !== undefined) history.addSetAside(file);
      else if (group !== undefined) group.listedCount++;
    }
    contents.histories.set(await reading, history);
    contents.addGroup(await reading);
  }
}
