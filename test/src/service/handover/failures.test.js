/** Whatever keeps a successor from taking over, the running gateway serves on. */
import assert from 'node:assert/strict';
import { chmodSync, existsSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { Link } from '#dist/src/service/handover/link.js';
import { attempt, attemptBlockgate, ROOT } from '../../../../scripts/lib/run.js';
import { launchBlockgate, serve } from '../../../support/gateway.js';
import { NbdClient } from '../../../support/nbd-client.js';
import { needsRoot } from '../../../support/needs.js';
import { interruptedAt, replace, stopBeforeCommit, untilStopped } from '../../../support/replace.js';
import { defer, MIB, scratchFile, scratchFolder } from '../../../support/scratch.js';
import { smallFilesystem } from '../../../support/small-filesystem.js';

async function serveOne(t, options) {
  const disk = await scratchFile(t, MIB);
  const old = await serve(t, [`a=${disk}`], options);
  const client = await NbdClient.open(t, old.socket);
  let count = 0;
  const requireServed = async () => {
    await client.write(0, Buffer.from([++count]));
    assert.equal((await (await NbdClient.open(t, old.socket)).read(0, 1))[0], count);
  };
  return { disk, old, client, requireServed, args: [`a=${disk}`, '--socket', old.socket] };
}

async function refusalOf(args) {
  const { status, stderr } = await attemptBlockgate(['serve', '--replace', ...args]);
  assert.equal(status, 1, stderr);
  return stderr;
}

const doorIn = (stateFolder) => join(stateFolder, 'replace', readdirSync(join(stateFolder, 'replace'))[0]);

test('with no gateway in its way it just starts, and leaves the others alone', async (t) => {
  const { requireServed, old } = await serveOne(t);
  const other = await serve(t, [await scratchFile(t, MIB), '--replace']);
  assert.match(other.log, /there is no gateway to replace/);
  await requireServed();
  assert.doesNotMatch(old.log, /replace/);
});

test('a successor with a wrong source, one that dies, and a volume that was renamed', async (t) => {
  const { disk, old, args, requireServed } = await serveOne(t);
  assert.match(await refusalOf([...args, `b=${disk}.missing`]), /cannot replace the gateway .*\.missing/);
  await old.waitForLog(/not replaced, and serving on: .*\.missing/);
  await requireServed();
  for (const kind of ['prepared', 'accepted']) {
    const doomed = launchBlockgate(t, ['serve', '--replace', ...args], interruptedAt(kind));
    assert.equal(await doomed.exited, 'SIGKILL');
    await requireServed();
  }
  renameSync(disk, `${disk}.moved`);
  writeFileSync(disk, Buffer.alloc(MIB));
  assert.match(await refusalOf(args), /was renamed, removed or replaced while in use.*Give it its name back/);
  renameSync(`${disk}.moved`, disk);
  await replace(t, old, args);
  await requireServed();
});

test('a successor that sleeps at the last moment is ended, and never serves', async (t) => {
  const { old, args, client, requireServed } = await serveOne(t);
  const sleeper = await stopBeforeCommit(t, args);
  await client.write(0, Buffer.from('waits'));
  assert.equal(await sleeper.exited, 'SIGKILL');
  assert.match(old.log, /not replaced, and serving on: the new process did not take over within 15 s/);
  await requireServed();
});

test('once one side has stopped listening, the other cannot commit; what it had sent before counts', async (t) => {
  const path = join(scratchFolder(t), 'link.sock');
  const server = createServer({ pauseOnConnect: true }).listen(path);
  defer(t, () => server.close());
  const pair = async () => {
    const accepted = new Promise((resolve) => server.once('connection', (socket) => resolve(new Link(socket))));
    const links = [await Link.connect(path), await accepted];
    for (const link of links) defer(t, () => link.close());
    return links;
  };
  const [early, listener] = await pair();
  await early.send('commit', {});
  listener.stopListening();
  await listener.receive('commit');

  const [late, deaf] = await pair();
  deaf.stopListening();
  const committing = assert.rejects(late.send('commit', {}), /too late/);
  await assert.rejects(deaf.receive('commit'), /has ended/);
  await deaf.refuse('too late');
  await committing;
});

test('SIGTERM in the pause stops the old gateway in order, and its successor does not serve', async (t) => {
  const { old, args, client } = await serveOne(t);
  const sleeper = await stopBeforeCommit(t, args);
  await old.stop();
  await client.closed;
  assert.equal(await sleeper.exited, 'SIGKILL');
  assert.ok(!existsSync(old.socket));
});

for (const [when, workers] of [
  ['in the pause', ['--workers=1']],
  ['its own worker', []],
]) {
  test(`a volume that stalls ${when} holds up the others for 5 s at most`, needsRoot(), async (t) => {
    const filesystem = await smallFilesystem(t);
    const frozenDisk = join(filesystem.folder, 'disk');
    writeFileSync(frozenDisk, Buffer.alloc(MIB));
    const sources = [`frozen=${frozenDisk}`, `other=${await scratchFile(t, MIB)}`];
    const old = await serve(t, [...sources, ...workers]);
    const [frozen, other] = await Promise.all(
      ['frozen', 'other'].map((name) => NbdClient.open(t, old.socket, { name })),
    );
    const args = [...sources, '--socket', old.socket];
    const successor = launchBlockgate(t, ['serve', '--replace', ...args], interruptedAt('prepared', 'SIGSTOP'));
    await untilStopped(successor);
    await filesystem.freeze();
    const stuck = frozen.write(0, Buffer.from('late'));
    await other.flush();
    successor.child.kill('SIGCONT');
    await old.waitForLog(
      /not replaced, and serving on: (the requests in flight did not finish|the export .{2}frozen.{2} is stalled)/,
    );
    await other.write(0, Buffer.from('goes on'));
    await old.waitForLog(/"msg":"the export .{2}frozen.{2} is stalled/);
    assert.match(await refusalOf(args), /the export "frozen" is stalled/);
    await filesystem.thaw();
    await stuck;
    successor.child.killed = true;
    assert.equal(await successor.exited, 1);
  });
}

test('a release that knows other versions only, and another user, are refused', needsRoot(), async (t) => {
  const stateFolder = scratchFolder(t);
  const { requireServed } = await serveOne(t, { env: { BLOCKGATE_STATE_DIR: stateFolder } });
  const door = doorIn(stateFolder);
  const link = await Link.connect(door);
  defer(t, () => link.close());
  await link.send('hello', { versions: [7, 8] });
  await assert.rejects(link.receive('greeting'), /knows version 1 of the handover, and this release 7 and 8/);

  // As if the operator had opened the state folder to everybody.
  for (const path of [stateFolder, join(stateFolder, 'replace'), door]) chmodSync(path, 0o777);
  const script = `
    const { greet } = await import('#dist/src/service/handover/predecessor.js');
    process.setuid(65534);
    await greet(process.argv[1]).catch(({ message }) => console.log(message));`;
  const { stdout } = await attempt(process.execPath, ['--input-type=module', '-e', script, door], { cwd: ROOT });
  assert.match(stdout, /user 65534 may not replace it/);
  await requireServed();
});
