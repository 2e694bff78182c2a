import type { CacheMode } from '../../gateway/devices/thread-cache.js';
import { log } from '../../gateway/log.js';
import { MAX_STRING_BYTES } from '../../gateway/nbd/protocol.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import { asPoolMember } from '../pools/drivers/folder-pool.js';
import { findMember, listMembers } from '../sources/pool-members.js';
import { headOf } from '../sources/snapshots.js';
import { type DiskSource, formatSource, isFrozen } from '../sources/source.js';
import type { ExportConfig } from './gateway-config.js';

/** How a volume is opened. Exports whose plans have the same key share one open volume. */
export interface VolumePlan {
  key: string;
  /** The export that it was made for. Only an overlay belongs to one export alone. */
  exportName: string;
  source: DiskSource;
  readOnly: boolean;
  direct: boolean;
  cacheMode: CacheMode;
  hasOverlay: boolean;
  ifLocked: ExportConfig['ifLocked'];
}

/** One volume under one name: a configured export, or a member of a configured pool. */
export interface Export {
  name: string;
  config: ExportConfig;
  plan: VolumePlan;
}

type Filter = (config: ExportConfig) => boolean;

export const isPool = ({ source }: ExportConfig) => source.kind === 'pool';
export const prefixOf = ({ name }: ExportConfig) => (name === '' ? '' : `${name}/`);

/** The exports of one configuration, by name. */
export class Catalog {
  readonly configs: ExportConfig[];
  /** The exports that are single volumes. They stay open, whereas a pool's members open on demand. */
  readonly fixed: Export[];

  constructor(configs: ExportConfig[]) {
    this.configs = configs;
    this.fixed = configs.flatMap((config) =>
      config.source.kind === 'pool' ? [] : [this.exportOf(config, config.name, config.source)],
    );
    const seen = new Set<string>();
    for (const { name, source } of configs) {
      const label = source.kind === 'pool' ? `${name}/` : name;
      if (seen.has(label)) {
        throw new BlockgateError(
          Errno.EINVAL,
          `two exports are named "${name}"`,
          'Give each a name of its own, as NAME=SOURCE',
        );
      }
      if (Buffer.byteLength(name) > MAX_STRING_BYTES)
        throw new BlockgateError(Errno.EINVAL, 'an export name exceeds 4096 bytes');
      seen.add(label);
    }
  }

  /** The export that serves a disk under `name`, with the settings of `config`. */
  exportOf(config: ExportConfig, name: string, named: DiskSource): Export {
    const source = isPool(config) && named.kind === 'volume' ? asPoolMember(named) : named;
    const { direct, cacheMode, hasOverlay, ifLocked } = config;
    const label = formatSource(source);
    // A read-only name for a volume that is also written shares its device, and so sees what its cache holds.
    const isWritten = (other: ExportConfig) => !other.readOnly && !other.hasOverlay && covers(other, source);
    const readOnly = hasOverlay || isFrozen(source) || !this.configs.some(isWritten);
    const key = JSON.stringify([label, source, readOnly, direct, cacheMode, hasOverlay && name]);
    return { name, config, plan: { key, exportName: name, source, readOnly, direct, cacheMode, hasOverlay, ifLocked } };
  }

  /** The names of the exports whose configuration passes `filter`. A pool that fails does not hide the rest. */
  async list(filter: Filter = () => true): Promise<string[]> {
    const namesOf = async (config: ExportConfig) => {
      if (config.source.kind !== 'pool') return [config.name];
      const members = await listMembers(config.source.pool).catch((error) => log.warn(messageOf(error)));
      return (members ?? []).map((member) => prefixOf(config) + member);
    };
    return [...new Set((await Promise.all(this.configs.filter(filter).map(namesOf))).flat())];
  }

  /** The empty name means the only single volume there is; among several, a guess could attach the wrong disk. */
  async find(name: string, filter: Filter = () => true): Promise<Export | undefined> {
    const candidates = this.fixed.filter(({ config }) => filter(config));
    const named = candidates.find((each) => each.name === name);
    if (named !== undefined || name === '') return named ?? (candidates.length === 1 ? candidates[0] : undefined);
    for (const config of this.configs) {
      if (config.source.kind !== 'pool' || !name.startsWith(prefixOf(config)) || !filter(config)) continue;
      const source = await findMember(config.source.pool, name.slice(prefixOf(config).length));
      if (source !== undefined) return this.exportOf(config, name, source);
    }
    return undefined;
  }

  /** Whether a volume that was opened on demand is one that this catalog would open in the same way. */
  couldPlan({ key, source, exportName }: VolumePlan, filter: Filter = () => true): boolean {
    // The snapshots of an exported volume can be reached through the mounted tree.
    const head = headOf(source);
    const isPlanned = (config: ExportConfig) => this.exportOf(config, exportName, source).plan.key === key;
    const isCovered = (config: ExportConfig) => covers(config, source) || covers(config, head);
    return this.configs.some((config) => filter(config) && isCovered(config) && isPlanned(config));
  }

  /** What this catalog makes of an export of an earlier one: undefined if it is gone or needs another device. */
  successorOf({ name, config: old, plan }: Export): Export | undefined {
    const config = this.configs.find((each) => each.name === old.name && isPool(each) === isPool(old));
    if (config === undefined || JSON.stringify(config.source) !== JSON.stringify(old.source)) return undefined;
    const successor = this.exportOf(config, name, plan.source);
    return successor.plan.key === plan.key ? successor : undefined;
  }
}

function covers({ source: configured }: ExportConfig, disk: DiskSource): boolean {
  const subject =
    configured.kind === 'pool' && disk.kind === 'volume' ? { kind: 'pool' as const, pool: disk.pool } : disk;
  return formatSource(configured) === formatSource(subject);
}
