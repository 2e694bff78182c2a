import assert from 'node:assert/strict';
import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { attempt, ROOT } from '../scripts/lib/run.js';
import { scratchFolder } from './support/scratch.js';

/** Lints files that each import one other under the project's rules, and resolves to the rules that were broken, by file. */
async function lint(t, imports) {
  const folder = scratchFolder(t);
  for (const name of ['biome.json', 'biome.floors.jsonc', '.gitignore']) cpSync(join(ROOT, name), join(folder, name));
  for (const [file, target] of Object.entries(imports)) {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    writeFileSync(join(folder, file), `import type { Other } from '${target}';\n\nexport type Own = Other;\n`);
  }
  const args = ['lint', '--reporter=github', '--max-diagnostics=none'];
  const { stdout } = await attempt(join(ROOT, 'node_modules/.bin/biome'), args, { cwd: folder });
  const findings = [...stdout.matchAll(/^::error title=lint\/\w+\/(\w+),file=([^,]+)/gm)];
  return Object.fromEntries(findings.map(([, rule, file]) => [file.replace(`${folder}/`, ''), rule]));
}

test('the linter rejects an import that runs up a floor or across it, and a circle', async (t) => {
  const upward = {
    'src/pools/drivers/up.ts': '../../sources/source.js',
    'src/service/config/up.ts': '../../cli/options.js',
    'src/serve/across.ts': '../volumes/build.js',
    'gateway/up.ts': './io/reactor.js',
    'gateway/fuse/up.ts': '../workers/worker-pool.js',
    'gateway/nbd/out.ts': '../../src/text/units.js',
    'cache/out.ts': '../gateway/device.js',
  };
  const circle = { 'cache/one.ts': './two.js', 'cache/two.ts': './one.js' };
  const downward = { 'src/cli/down.ts': '../pools/pool.js', 'gateway/fuse/down.ts': '../nbd/protocol.js' };
  const breaking = (files, rule) => Object.fromEntries(Object.keys(files).map((file) => [file, rule]));
  assert.deepEqual(await lint(t, { ...upward, ...circle, ...downward }), {
    ...breaking(upward, 'noRestrictedImports'),
    ...breaking(circle, 'noImportCycles'),
  });
});

test('everything in src/ and gateway/ is on a floor, and in the manual', () => {
  const [rules, page] = ['biome.floors.jsonc', 'docs/architecture.md'].map((file) =>
    readFileSync(join(ROOT, file), 'utf8'),
  );
  for (const top of ['src', 'gateway']) {
    for (const entry of readdirSync(join(ROOT, top), { withFileTypes: true })) {
      const pattern = entry.isDirectory() ? `${top}/${entry.name}/**` : `${top}/*.ts`;
      assert.ok(rules.includes(`"${pattern}"`), `${pattern} is on no floor`);
      assert.ok(entry.isFile() || page.includes(`\`${entry.name}/\``), `the manual lacks ${pattern}`);
    }
  }
});

test("the contributors' page names files that exist", () => {
  const page = readFileSync(join(ROOT, 'docs/contributing.md'), 'utf8');
  const files = [...page.matchAll(/`([a-z]+\/[a-z/.-]+\.[jt]s)`/g)].map(([, file]) => file);
  assert.ok(files.length > 10);
  for (const file of files) assert.ok(readFileSync(join(ROOT, file)).length > 0);
});
