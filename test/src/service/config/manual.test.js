import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Command } from 'commander';
import { ALL_SETTINGS, kebabCase } from '#dist/src/service/config/settings.js';
import { ROOT } from '../../../../scripts/lib/run.js';

const program = new Command('blockgate');
for (const file of readdirSync(join(ROOT, 'src/cli/commands'))) {
  (await import(`#dist/src/cli/commands/${file.replace(/\.ts$/, '.js')}`)).register(program);
}

const leavesOf = (command) => (command.commands.length === 0 ? [command] : command.commands.flatMap(leavesOf));
const pathOf = (command) => (command.parent ? `${pathOf(command.parent)} ${command.name()}` : command.name());

test("every command's help has examples of it, which use only its own flags", () => {
  assert.ok(leavesOf(program).length >= 3);
  for (const command of leavesOf(program)) {
    let help = '';
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    const examples = (help.split('\nExamples:\n')[1] ?? '')
      .split('\n')
      .filter((line) => line.includes(pathOf(command)));
    assert.ok(examples.length > 0, `${pathOf(command)} has no examples`);
    const flags = command.options.map(({ long }) => long);
    for (const flag of examples.flatMap((line) => line.split(' | ')[0].match(/--[a-z-]+/g) ?? [])) {
      assert.ok(flags.includes(flag), `${pathOf(command)} has no ${flag}`);
    }
  }
});

test('the configuration page names every flag of serve and every key', () => {
  const page = readFileSync(join(ROOT, 'docs/configuration.md'), 'utf8');
  const serve = program.commands.find((command) => command.name() === 'serve');
  const flags = serve.options.filter(({ hidden }) => !hidden).map(({ long }) => long.slice(2));
  const keys = [...Object.keys(ALL_SETTINGS).map(kebabCase), 'exports', 'pools', 'source', 'networks', 'identities'];
  const missing = [...flags, ...keys].filter((name) => !new RegExp(`\`(--)?${name}[\` ]`).test(page));
  assert.deepEqual(missing, []);
});

test("the library's types name every setting", () => {
  const files = ['src/library/types.ts', 'src/sources/source-options.ts'];
  const types = files.map((file) => readFileSync(join(ROOT, file), 'utf8')).join('');
  assert.deepEqual(
    Object.keys(ALL_SETTINGS).filter((key) => !types.includes(` ${key}?: `)),
    [],
  );
});
