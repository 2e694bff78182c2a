import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { run } from '../../scripts/lib/run.js';
import { createImage } from '../support/ceph.js';
import { fioVerify } from '../support/fio.js';
import { serve } from '../support/gateway.js';
import { needsCeph, needsPrograms, needsRoot } from '../support/needs.js';
import { digestOf, loopDevice, MIB, scratchFile, seededBytes } from '../support/scratch.js';

const SIZE = 64 * MIB;
const SOURCES = {
  'a file': [needsPrograms('fio', 'nbdinfo', 'qemu-img', 'qemu-io'), (t) => scratchFile(t, SIZE)],
  'a loop device': [needsRoot(), async (t) => loopDevice(t, await scratchFile(t, SIZE))],
  RBD: [needsCeph(), async (t) => `rbd:${await createImage(t, '64M')}`],
};

describe('stock clients', () => {
  for (const [name, [needs, create]] of Object.entries(SOURCES)) {
    test(`nbdinfo, qemu-io, qemu-img and fio on ${name}`, needs, async (t) => {
      const gateway = await serve(t, [`disk=${await create(t)}`, '--listen=127.0.0.1:0']);
      const uri = `nbd://${/listening on (127[\d.:]+)/.exec(gateway.log)[1]}/disk`;

      const [info] = JSON.parse(await run('nbdinfo', ['--json', uri])).exports;
      assert.deepEqual([info['export-size'], info.contexts, info.is_read_only], [SIZE, ['base:allocation'], false]);
      for (const ability of ['cache', 'df', 'fast_zero', 'flush', 'fua', 'multi_conn', 'trim', 'zero']) {
        assert.equal(info[`can_${ability}`], true, ability);
      }

      const commands = [
        'write -f -P 7 1 3M',
        'write -z -u 1001 1M',
        'discard 32M 8M',
        'flush',
        'read -P 7 1 1000',
        'read -P 0 1001 1M',
        'read -P 7 2M 1M',
      ];
      assert.doesNotMatch(
        await run('qemu-io', ['-f', 'raw', ...commands.flatMap((each) => ['-c', each]), uri]),
        /fail/,
      );

      const original = await scratchFile(t, SIZE, [
        [MIB + 1, seededBytes(1, 9 * MIB)],
        [SIZE - 512, seededBytes(2, 512)],
      ]);
      await run('qemu-img', ['convert', '-n', '-W', '-f', 'raw', '-O', 'raw', original, uri]);
      assert.match(await run('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', original, gateway.uri()]), /identical/);
      await run('qemu-img', ['convert', '-f', 'raw', '-O', 'raw', uri, `${original}.copy`]);
      assert.equal(await digestOf(`${original}.copy`), await digestOf(original));

      await fioVerify(gateway.uri());
      await gateway.stop();
    });
  }
});
