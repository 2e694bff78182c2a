import type { Command } from 'commander';
import { printable } from '../../../gateway/printable.js';
import type { Check } from '../../doctor/check.js';
import { accessContextOf } from '../../sources/source-context.js';
import type { AccessOptions } from '../../sources/source-options.js';
import { withAccessOptions, withExamples } from '../options.js';
import { type JsonFlag, report, withJsonOption } from '../output.js';

function formatChecks(checks: Check[]): string {
  const subjectWidth = Math.max(...checks.map(({ subject }) => subject.length));
  const line = (status: string, subject: string, text: string) =>
    printable(`${status.padEnd(5)}  ${subject.padEnd(subjectWidth)}  ${text}`);
  return checks
    .flatMap(({ status, subject, detail, remedy }) => [
      line(status, subject, detail),
      ...(remedy === undefined ? [] : [line('', '', `-> ${remedy}`)]),
    ])
    .join('\n');
}

async function doctor(flags: AccessOptions & JsonFlag): Promise<void> {
  const { checkHost } = await import('../../doctor/host-checks.js');
  const { checkCeph } = await import('../../doctor/ceph-checks.js');
  const checks = (await Promise.all([checkHost(), checkCeph(accessContextOf(flags).ceph)])).flat();
  report(flags, checks, () => formatChecks(checks));
  if (checks.some(({ status }) => status === 'error')) process.exitCode = 1;
}

export function register(program: Command): void {
  const command = program
    .command('doctor')
    .description('check libraries, tools, FUSE and cluster access, and print each remedy')
    .action(doctor);
  withExamples(withAccessOptions(withJsonOption(command)), 'doctor', 'doctor --conf /etc/ceph/ceph.conf --id gateway');
}
