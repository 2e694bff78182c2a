/** dm-crypt in the guest and `luks:` on the host read each other's writes. */
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { blockgate } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { contentsOf, qemuImg } from '../../support/images.js';
import { luksFile } from '../../support/luks.js';
import { MIB, scratchFile, seededBytes } from '../../support/scratch.js';

const sumOf = (bytes) => `${createHash('md5').update(bytes).digest('hex')}  -`;

export async function shareWithDmCrypt(t, guest) {
  const [{ address, port }, plain] = [guest.doors[0], seededBytes(1, MIB)];
  let last;
  for (const options of [['--type=luks1'], ['--sector-size=4096']]) {
    const { path, keyFile, source, keyArgs } = await luksFile(t, MIB, ...options);
    await blockgate(['vol', 'upload', source, await scratchFile(t, MIB, [[0, plain]]), ...keyArgs]);
    const gateway = await serve(t, [`disk=${path}`, '--listen', `127.0.0.1:${port}`]);
    const output = await guest.run(`
      modprobe --all dm-crypt xts
      nbd-client ${address} /dev/nbd6 -N disk >/dev/null
      cryptsetup open --key-file ${keyFile} /dev/nbd6 plain
      md5sum </dev/mapper/plain
      head -c 1M /dev/urandom | tee /dev/mapper/plain | md5sum
      sync /dev/mapper/plain
      cryptsetup close plain
      nbd-client -d /dev/nbd6`);
    await gateway.stop();
    const written = await contentsOf(source, { keyFile });
    assert.deepEqual(output.match(/^\w{32} {2}-$/gm), [sumOf(plain), sumOf(written)]);
    last = { path, keyFile, written };
  }

  const { path, keyFile, written } = last;
  await qemuImg('convert', '-f', 'raw', '-O', 'qcow2', path, `${path}.qcow2`);
  const output = await guest.run(`
    device=$(start_attach luks:qcow2:${path}.qcow2 --key-file ${keyFile} --snapshot)
    printf new | dd of=$device conv=fsync status=none
    dd if=$device bs=1M iflag=direct status=none | md5sum
    blockgate detach $device >/dev/null
    attach_status`);
  assert.equal(output, `${sumOf(Buffer.concat([Buffer.from('new'), written.subarray(3)]))}\n0`);
}
