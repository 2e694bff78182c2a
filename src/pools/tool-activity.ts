/** Evidence that a program which prints nothing is working, and not waiting. */
import { readFile } from 'node:fs/promises';

/** Counted from the state, which follows the program's name in /proc/PID/stat. */
const StatField = { STATE: 0, USER_TICKS: 11, SYSTEM_TICKS: 12 } as const;

/** A text that changes whenever the process or a descendant computes or moves data, and undefined while one wants to. */
export async function activityOf(pid: number | string): Promise<string | undefined> {
  const read = (file: string) => readFile(`/proc/${pid}/${file}`, 'utf8').catch(() => '');
  const stat = await read('stat');
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  if (fields[StatField.STATE] === 'R') return undefined;
  const parts: (string | undefined)[] = [`${fields[StatField.USER_TICKS]} ${fields[StatField.SYSTEM_TICKS]}`];
  parts.push(await read('io'));
  for (const child of (await read(`task/${pid}/children`)).split(' ').filter(Boolean))
    parts.push(await activityOf(child));
  return parts.includes(undefined) ? undefined : parts.join();
}
