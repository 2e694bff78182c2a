import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { eventually, ROOT, run } from '../../scripts/lib/run.js';
import { needsPrograms, needsTime } from '../support/needs.js';
import { defer, MIB, scratchFile, scratchFolder, seededBytes } from '../support/scratch.js';

const CHECKED_IN = ['bin', 'cache', 'docs', 'gateway', 'native', 'packaging', 'src', '.gitignore'];
const MANIFESTS = ['package.json', 'package-lock.json', 'tsconfig.json'];
const INSTALL = ['install', '--prefer-offline', '--no-audit', '--no-fund'];
const NEEDS = { ...needsTime(), ...needsPrograms('git', 'nbdcopy') };

/** Packing rebuilds dist/, which the other tests are running from, so it works on a copy. */
function copyOfProject(t) {
  const copy = scratchFolder(t);
  for (const name of [...CHECKED_IN, ...MANIFESTS]) cpSync(join(ROOT, name), join(copy, name), { recursive: true });
  return copy;
}

/** The environment of a host that has Node, npm and git, but no compiler, make or Python. */
async function bareHost(t) {
  const bin = scratchFolder(t);
  symlinkSync(process.execPath, join(bin, 'node'));
  for (const program of ['npm', 'git', 'sh', 'basename', 'sed', 'uname']) {
    symlinkSync((await run('sh', ['-c', 'command -v "$0"', program])).trim(), join(bin, program));
  }
  return { PATH: bin, BLOCKGATE_STATE_DIR: scratchFolder(t) };
}

async function assertServesFile(t, executable, env) {
  const bytes = seededBytes(executable, MIB);
  const path = await scratchFile(t, MIB, [[0, bytes]]);
  const socket = `${path}.sock`;
  writeFileSync(`${path}.yaml`, `socket: ${socket}\nexports: {disk: disk.img}`);
  const child = spawn(executable, ['serve', '--config', `${path}.yaml`], { env, cwd: '/' });
  const exited = once(child, 'close');
  defer(t, () => child.kill() && exited);
  let log = '';
  child.stderr.on('data', (chunk) => (log += chunk));
  await eventually('the gateway', () => log.includes('"ready"') || child.exitCode !== null);
  assert.match(log, /"ready"/);
  await run('nbdcopy', [`nbd+unix:///disk?socket=${socket}`, `${path}.copy`]);
  assert.ok(readFileSync(`${path}.copy`).equals(bytes));
  assert.match(await run(executable, ['status'], { env }), /^disk +open/m);
  child.kill();
  assert.deepEqual(await exited, [0, null]);
}

test('the packed tarball installs without a compiler, and serves a file without fuse-native', NEEDS, async (t) => {
  const project = copyOfProject(t);
  symlinkSync(join(ROOT, 'node_modules'), join(project, 'node_modules'));
  const tarball = (await run('npm', ['pack', '--silent'], { cwd: project })).trim();
  const [prefix, env] = [scratchFolder(t), await bareHost(t)];
  await run('npm', [...INSTALL, '--global', '--prefix', prefix, join(project, tarball)], { env, cwd: prefix });
  const installed = join(prefix, 'lib/node_modules/blockgate');
  for (const name of ['packaging/blockgate.service', 'packaging/blockgate.yaml', 'docs/install.md']) {
    assert.ok(existsSync(join(installed, name)), name);
  }
  rmSync(join(installed, 'node_modules/fuse-native'), { recursive: true, force: true });
  await assertServesFile(t, join(prefix, 'bin/blockgate'), env);
});

test('a git URL installs without a compiler and serves a file, and a consumer gets the types', NEEDS, async (t) => {
  const project = copyOfProject(t);
  const identity = ['-c', 'user.name=Test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false'];
  for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'Copy']])
    await run('git', args, { cwd: project });
  const [consumer, env] = [scratchFolder(t), await bareHost(t)];
  writeFileSync(join(consumer, 'package.json'), '{"type": "module"}');
  await run('npm', [...INSTALL, `git+file://${project}`], { env, cwd: consumer });
  await assertServesFile(t, join(consumer, 'node_modules/.bin/blockgate'), env);

  writeFileSync(
    join(consumer, 'main.ts'),
    `import { type Disk, openSource, startGateway } from 'blockgate';
    const disk: Disk = await openSource('main.ts');
    const bytes: Uint8Array = await disk.read(0, 6);
    await disk.close();
    const gateway = await startGateway({ socket: 'nbd.sock', exports: { a: { source: 'main.ts', readOnly: true } } });
    await gateway.stop();
    // @ts-expect-error
    () => startGateway({ tls: 'maybe' });
    console.log(String.fromCharCode(...bytes));`,
  );
  const compile = ['--strict', '--module', 'nodenext', '--target', 'es2022', 'main.ts'];
  await run(join(ROOT, 'node_modules/.bin/tsc'), compile, { cwd: consumer });
  assert.equal(await run(process.execPath, ['main.js'], { env, cwd: consumer }), 'import\n');
});
