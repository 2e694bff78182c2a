import { readFile } from 'node:fs/promises';

export interface MountEntry {
  directory: string;
  /** MAJOR:MINOR, which no other filesystem has while this one is in use. */
  device: string;
  /** What of its filesystem it shows: `/` for all of it. */
  root: string;
  type: string;
  source: string;
}

function unescapeField(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
}

/** What is mounted, oldest first. Reading this touches no mount, so a dead or stalled one cannot block it. */
export async function listMounts(): Promise<MountEntry[]> {
  const lines = (await readFile('/proc/self/mountinfo', 'utf8')).split('\n').filter((line) => line !== '');
  return lines.map((line) => {
    const fields = line.split(' ').map(unescapeField);
    const [, , device = '', root = '', directory = ''] = fields;
    const [type = '', source = ''] = fields.slice(fields.indexOf('-', 6) + 1);
    return { directory, device, root, type, source };
  });
}

/** The mount that shows at a canonical path. */
export async function mountAt(directory: string): Promise<MountEntry | undefined> {
  return (await listMounts()).findLast((entry) => entry.directory === directory);
}
