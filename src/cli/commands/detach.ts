import type { Command } from 'commander';
import { parseNbdDevice } from '../device-argument.js';
import { withExamples } from '../options.js';
import { announce } from '../output.js';

async function run(index: number, { force = false }: { force?: boolean }): Promise<void> {
  const [{ detach }, { thisHost }] = await Promise.all([
    import('../../attach/detach.js'),
    import('../../attach/device.js'),
  ]);
  await detach(thisHost(), index, force);
  announce(`Detached /dev/nbd${index}`);
}

export function register(program: Command): void {
  const command = program
    .command('detach')
    .description('flush and remove a device that `attach` has set up')
    .argument('<device>', 'such as /dev/nbd0', parseNbdDevice)
    .option('--force', 'even if it is in use or has no server; what is not yet written is lost')
    .action(run);
  withExamples(command, 'detach /dev/nbd0');
}
