/** Records what ZFS's tools answer, and plays it back on a host that has no ZFS. */
import assert from 'node:assert/strict';
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { BlockgateError } from '#dist/native/errors.js';
import { PinnedFile } from '#dist/src/host/pinned-file.js';
import { thisHost } from '#dist/src/pools/drivers/zfs/zfs-host.js';

export const RECORDED_ZPOOL = 'tank';

/** Temporary names differ from run to run, so they are numbered as they appear. */
function namer(zpool) {
  const names = [];
  const numberOf = (name) => (names.includes(name) ? names.indexOf(name) + 1 : names.push(name));
  return {
    hide: (text) =>
      text
        .replaceAll(zpool, RECORDED_ZPOOL)
        .replace(/blockgate-tmp[-\da-f]+/g, (name) => `<temporary ${numberOf(name)}>`),
    restore: (text) => text.replace(/<temporary (\d+)>/g, (_, number) => names[number - 1]),
  };
}

const commandText = (pipeline) => pipeline.map((command) => command.join(' ')).join(' | ');

/** The real host, which adds each command and its outcome to `calls`. */
export function recordingHost(zpool, calls) {
  const { hide } = namer(zpool);
  const real = thisHost(zpool);
  const record = (pipeline) => calls[calls.push({ command: hide(commandText(pipeline)), output: [] }) - 1];
  return {
    ...real,
    async run(...command) {
      const call = record([command]);
      const output = await real.run(...command).catch((error) => {
        call.failure = { errno: error.errno, message: hide(error.message) };
        throw error;
      });
      call.output = hide(output).split('\n').slice(0, -1);
      return output;
    },
    async *lines(...pipeline) {
      const call = record(pipeline);
      for await (const line of real.lines(...pipeline)) {
        call.output.push(hide(line));
        yield line;
      }
    },
  };
}

/** Expects exactly the recorded commands, which it takes from `calls`. `device` stands behind every zvol. */
export function replayingHost(calls, deviceFolder, device) {
  const { hide, restore } = namer(RECORDED_ZPOOL);
  const play = (pipeline) => {
    const call = calls.shift();
    assert.equal(
      hide(commandText(pipeline)),
      call?.command,
      'the driver has changed: record again, as docs/pools.md says',
    );
    if (call.failure) throw new BlockgateError(call.failure.errno, restore(call.failure.message));
    return call.output.map(restore);
  };
  return {
    deviceFolder,
    deviceTimeoutMs: 0,
    run: async (...command) =>
      play([command])
        .map((line) => `${line}\n`)
        .join(''),
    async *lines(...pipeline) {
      yield* play(pipeline);
    },
    zvolNameOf: async ({ path }) => relative(join(deviceFolder, 'zvol'), path).replaceAll('+', ' '),
    hold(link) {
      mkdirSync(dirname(link), { recursive: true });
      rmSync(link, { force: true });
      symlinkSync(device, link);
      return PinnedFile.open(link);
    },
  };
}
