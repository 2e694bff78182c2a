/** LVM's own reports, and its rules for names. */

import { badName } from '../../refusals.js';
import { Tools } from '../../tool.js';

/** Marks a thin snapshot that is a volume in its own right. */
export const CLONE_TAG = 'blockgate-clone';
/** Says when a snapshot was taken, in ms. LVM's own time is only to the second, and a rollback renews it. */
export const TAKEN_TAG = 'blockgate-taken=';
/** Names the volume of a thin snapshot, which LVM forgets when another snapshot is merged into that volume. */
export const ORIGIN_TAG = 'blockgate-origin=';

const MAX_NAME_LENGTH = 127;
const RESERVED_IN_LV_NAMES =
  /^(snapshot|pvmove)|_(tdata|tmeta|cdata|cmeta|corig|cpool|cvol|wcorig|mimage|mlog|rimage|rmeta|vdata|imeta|iorig|pmspare|vorigin)/;

const LV_FIELDS = [
  ...['lv_name', 'lv_attr', 'lv_size', 'lv_path', 'lv_dm_path', 'lv_kernel_major', 'lv_kernel_minor', 'lv_tags'],
  ...['lv_time', 'lv_health_status', 'origin', 'origin_size', 'pool_lv', 'data_percent', 'metadata_percent'],
  ...['segtype', 'thin_id', 'zero', 'stripes', 'stripe_size', 'seg_pe_ranges', 'lv_uuid', 'vg_uuid', 'origin_uuid'],
] as const;

/** What stays with an LV through every rename. The copy of a volume group has the same LV ids, so it takes both. */
export interface LvId {
  group: string;
  volume: string;
}

/** The same text that the device mapper has as the uuid of the LV's device. */
export function identityOf({ group, volume }: LvId): string {
  return `LVM-${(group + volume).replaceAll('-', '')}`;
}

/** LVM's tools, working on the named volume group or on all. */
export function lvmTools(groupName?: string): Tools {
  const remedy = 'Check its disks, `dmesg`, and whether another LVM command holds its lock';
  return new Tools(groupName === undefined ? 'LVM' : `the volume group ${groupName}`, { remedy });
}

export interface LogicalVolume {
  id: LvId;
  /** The LV that is activated for this one: itself, or the origin of a snapshot that is not thin. */
  activationId: LvId;
  name: string;
  /** False for a thin pool and its like, which cannot be opened. */
  isUsable: boolean;
  /** LVM's segment type, such as linear, thin or thin-pool; or `snapshot` for a snapshot that is not thin. */
  type: string;
  /** As whoever opens it sees it. */
  sizeBytes: number;
  /** As LVM counts it: for a snapshot that is not thin, its room for changes. */
  ownBytes: number;
  path: string;
  /** MAJOR:MINOR, while it is active. */
  device: string | undefined;
  isReadOnly: boolean;
  skipsActivation: boolean;
  isOverflowed: boolean;
  isClone: boolean;
  health: string;
  origin: string | undefined;
  takenAtMs: number;
  thinPool: string | undefined;
  thinId: number;
  zeroesNewChunks: boolean;
  dataPercent: number | undefined;
  metadataPercent: number | undefined;
  stripes: number;
  stripeBytes: number;
  /** The physical extents, as PV:FIRST-LAST. */
  extents: string[];
}

type NameKind = 'a volume group' | 'an LV';

function brokenRule(name: string, what: NameKind): string | undefined {
  if (!/^[\w+.][\w+.-]*$/.test(name) || name === '.' || name === '..' || name.length > MAX_NAME_LENGTH) {
    return `Use up to ${MAX_NAME_LENGTH} letters, digits and "+_.-", and do not start with "-"`;
  }
  const reserved = what === 'an LV' ? RESERVED_IN_LV_NAMES.exec(name) : null;
  return reserved === null ? undefined : `LVM keeps "${reserved[0]}" for itself`;
}

export function isLvName(name: string): boolean {
  return brokenRule(name, 'an LV') === undefined;
}

export function checkLvmName(name: string, what: NameKind): void {
  const rule = brokenRule(name, what);
  if (rule !== undefined) throw badName(name, what, rule);
}

/** Reads a row at a time, since LVM may print advice in the middle of its JSON. */
export function parseReport<Field extends string>(output: string, firstField: Field): Record<Field, string>[] {
  const rows = output.split('\n').map((line) => line.trim().replace(/,$/, ''));
  return rows.filter((row) => row.startsWith(`{"${firstField}":`)).map((row) => JSON.parse(row));
}

async function report<Field extends string>(
  tools: Tools,
  command: string,
  fields: readonly [Field, ...Field[]],
  names: string[],
) {
  const format = [
    '--reportformat',
    'json',
    '--units',
    'b',
    '--nosuffix',
    '--binary',
    '--config',
    'report/time_format="%s"',
  ];
  return parseReport<Field>(
    await tools.run('lvm', command, ...format, '--options', fields.join(','), ...names),
    fields[0],
  );
}

function logicalVolumeOf(row: Record<(typeof LV_FIELDS)[number], string>): LogicalVolume {
  const { 0: kind = '', 1: permission = '', 4: state = '', 9: skip } = row.lv_attr;
  const isThickSnapshot = kind.toLowerCase() === 's' && row.segtype !== 'thin';
  const tags = row.lv_tags.split(',');
  const tagged = (prefix: string) => tags.find((tag) => tag.startsWith(prefix))?.slice(prefix.length);
  const percent = (text: string) => (text === '' ? undefined : Number(text));
  return {
    id: { group: row.vg_uuid, volume: row.lv_uuid },
    activationId: { group: row.vg_uuid, volume: isThickSnapshot ? row.origin_uuid : row.lv_uuid },
    name: row.lv_name,
    isUsable: row.lv_path !== '',
    type: isThickSnapshot ? 'snapshot' : row.segtype,
    sizeBytes: Number(isThickSnapshot ? row.origin_size : row.lv_size),
    ownBytes: Number(row.lv_size),
    path: row.lv_dm_path,
    device: Number(row.lv_kernel_major) < 0 ? undefined : `${row.lv_kernel_major}:${row.lv_kernel_minor}`,
    isReadOnly: permission.toLowerCase() === 'r',
    skipsActivation: skip === 'k',
    isOverflowed: isThickSnapshot && 'IS'.includes(state),
    isClone: tags.includes(CLONE_TAG),
    health: row.lv_health_status,
    // A cached LV has an origin too: a hidden one, in brackets.
    origin: /^[^[]/.test(row.origin) ? row.origin : tagged(ORIGIN_TAG),
    takenAtMs: Number(tagged(TAKEN_TAG)) || Number(row.lv_time) * 1000,
    thinPool: row.segtype === 'thin' ? row.pool_lv : undefined,
    thinId: Number(row.thin_id),
    zeroesNewChunks: row.zero === '1',
    dataPercent: percent(row.data_percent),
    metadataPercent: percent(row.metadata_percent),
    stripes: Number(row.stripes),
    stripeBytes: Number(row.stripe_size),
    extents: row.seg_pe_ranges.split(/[ ,]/).filter(Boolean),
  };
}

/** The LVs of `VG`, the one that `VG/LV` names, or those that `--select` does. */
export async function reportVolumes(tools: Tools, ...selection: string[]): Promise<LogicalVolume[]> {
  const volumes = new Map<string, LogicalVolume>();
  // There is a row for each segment. The last describes how the LV would grow.
  for (const segment of (await report(tools, 'lvs', LV_FIELDS, selection)).map(logicalVolumeOf)) {
    volumes.set(segment.name, {
      ...segment,
      extents: [...(volumes.get(segment.name)?.extents ?? []), ...segment.extents],
    });
  }
  return [...volumes.values()];
}

/** The named volume group, or all. */
export async function reportGroups(name?: string) {
  const rows = await report(
    lvmTools(name),
    'vgs',
    ['vg_name', 'vg_size', 'vg_free', 'vg_extent_size', 'vg_missing_pv_count'],
    name === undefined ? [] : [name],
  );
  return rows.map((row) => ({
    name: row.vg_name,
    sizeBytes: Number(row.vg_size),
    freeBytes: Number(row.vg_free),
    extentBytes: Number(row.vg_extent_size),
    missingDisks: Number(row.vg_missing_pv_count),
  }));
}
