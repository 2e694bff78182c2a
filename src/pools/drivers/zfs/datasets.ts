/** What `zfs list` says of zvols and their snapshots, and ZFS's rules for names. */
import { badName } from '../../refusals.js';
import type { ZfsHost } from './zfs-host.js';

const MAX_NAME_LENGTH = 255;
const FIELDS = [
  ...['name', 'type', 'volsize', 'volblocksize', 'used', 'referenced', 'refreservation', 'origin', 'clones'],
  ...['readonly', 'volmode', 'snapdev', 'keystatus', 'creation', 'guid'],
] as const;

export interface Dataset {
  /** In decimal. It stays through a rename, and a dataset that is made again gets another. */
  guid: string;
  name: string;
  type: string;
  sizeBytes: number;
  blockBytes: number;
  usedBytes: number;
  referencedBytes: number;
  isReserved: boolean;
  origin: string | undefined;
  clones: string[];
  isReadOnly: boolean;
  hasDevice: boolean;
  showsSnapshots: boolean;
  lacksKey: boolean;
  createdAt: Date;
}

/** Leaves out "%" and ",", with which `zfs destroy` would select many snapshots. */
export function checkZfsName(name: string): void {
  const [path = '', ...snapshots] = name.split('@');
  const isPart = (part: string) => /^[\w.: -]+$/.test(part) && part !== '.' && part !== '..';
  if (
    /^[a-z]/i.test(name) &&
    name.length <= MAX_NAME_LENGTH &&
    snapshots.length <= 1 &&
    [...path.split('/'), ...snapshots].every(isPart)
  )
    return;
  throw badName(
    name,
    'a ZFS dataset',
    `Use up to ${MAX_NAME_LENGTH} letters, digits, spaces and "-_.:", and start the pool with a letter`,
  );
}

/** The rows that `zfs` or `zpool list` prints for `fields`, without the values that do not apply. */
export async function listFields<Field extends string>(
  host: ZfsHost,
  program: 'zfs' | 'zpool',
  fields: readonly Field[],
  ...selection: string[]
) {
  const lines = (await host.run(program, 'list', '-Hp', '-o', fields.join(','), ...selection))
    .split('\n')
    .filter(Boolean);
  const rowOf = (line: string) =>
    line.split('\t').flatMap((value, column) => (value === '-' || value === '' ? [] : [[fields[column], value]]));
  return lines.map((line): Partial<Record<Field, string>> => Object.fromEntries(rowOf(line)));
}

export async function listDatasets(host: ZfsHost, ...selection: string[]): Promise<Dataset[]> {
  return (await listFields(host, 'zfs', FIELDS, ...selection)).map((row) => ({
    guid: row.guid ?? '',
    name: row.name ?? '',
    type: row.type ?? '',
    sizeBytes: Number(row.volsize),
    blockBytes: Number(row.volblocksize),
    usedBytes: Number(row.used),
    referencedBytes: Number(row.referenced),
    isReserved: Number(row.refreservation) > 0,
    origin: row.origin,
    clones: row.clones?.split(',') ?? [],
    isReadOnly: row.readonly === 'on',
    hasDevice: row.volmode !== 'none',
    showsSnapshots: row.snapdev === 'visible',
    lacksKey: row.keystatus === 'unavailable',
    createdAt: new Date(Number(row.creation) * 1000),
  }));
}
