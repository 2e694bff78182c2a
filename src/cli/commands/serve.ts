import { type Command, Option } from 'commander';
import { preload } from '../../../gateway/preload.js';
import type { Invocation } from '../../service/config/service-config.js';
import { FLAG_GROUPS, kebabCase, type Setting } from '../../service/config/settings.js';
import { asArgument, repeatable, sourceFormsHelp, withExamples, withSourceOptions } from '../options.js';
import { announce, remark } from '../output.js';

type ServeFlags = Invocation['flags'] & { config?: string; check?: boolean; replace?: boolean };

function addFlag(command: Command, key: string, { argument, help, parse, isList }: Setting): void {
  const name = kebabCase(key);
  const parseHere = (text: string) => parse(text, '.');
  if (argument === undefined) command.option(`--${name}`, help).addOption(new Option(`--no-${name}`).hideHelp());
  else if (isList) command.option(`--${name} <${argument}>`, `${help}; repeatable`, repeatable(parseHere));
  else command.option(`--${name} <${argument}>`, `${help}`, asArgument(parseHere));
}

async function checkOnly(invocation: Invocation, file: string | undefined): Promise<void> {
  const { loadServiceConfig } = await import('../../service/config/service-config.js');
  const { checkConfig, describeConfig } = await import('../../doctor/check-config.js');
  const { gateway } = await loadServiceConfig(invocation, file);
  await checkConfig(gateway, remark);
  announce(`The configuration is valid. ${describeConfig(gateway)}`);
}

async function serve(sources: string[], { config, check, replace, ...flags }: ServeFlags): Promise<void> {
  if (check) return checkOnly({ sources, flags }, config);
  preload('../../service/service-process.js', import.meta.url);
  const { runService } = await import('../../service/service-process.js');
  await runService({ sources, flags }, config, replace ? 'replace' : 'start');
}

export function register(program: Command): void {
  const command = program
    .command('serve')
    .description('export volumes over NBD')
    .argument('[sources...]', '[NAME=]SOURCE, in one of the forms below')
    .addHelpText('after', sourceFormsHelp)
    .option('--config <file>', 'a YAML file, read again at SIGHUP; flags override it, and --no-FLAG turns a switch off')
    .option('--check', 'check the flags, the file, the credentials and the sources, and exit')
    .option('--replace', 'take over from the gateway that has these listeners, without disconnecting its clients')
    .option('--takeover', 'fence whoever holds the lock of an RBD image')
    .action(serve);
  for (const [heading, settings] of Object.entries(FLAG_GROUPS)) {
    command.optionsGroup(heading);
    for (const [key, setting] of Object.entries(settings)) addFlag(command, key, setting);
  }
  withExamples(
    withSourceOptions(command),
    'serve disk.img',
    'serve vm=rbd:rbd/vm1 --socket /run/vm.sock',
    'serve rbd:rbd/ --listen 0.0.0.0:10809 --tls-psk keys.psk --http 127.0.0.1:9809',
    'serve lvm:vg/data --listen 0.0.0.0:10809 --allow 192.0.2.7 --allow 192.0.2.0/24,ro',
    'serve --config /etc/blockgate/blockgate.yaml --check',
  );
}
