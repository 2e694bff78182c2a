/** What outlives a process: the identity on the wire, the device's identifier and its record. Never change a sample. */
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { decodeIdentity, encodeIdentity } from '#dist/gateway/nbd/identity-info.js';
import { listDevices } from '#dist/src/attach/device-status.js';
import { checkOffer, LostWrites, parseTerms, termsFor } from '#dist/src/attach/device-terms.js';
import { RunFolder } from '#dist/src/attach/run-folder.js';
import { exportIdentity } from '#dist/src/serve/export-identity.js';
import { MIB, scratchFolder } from '../../support/scratch.js';

const IDENTITY = { volume: '000102030405060708090a0b0c0d0e0f', epoch: '101112131415161718191a1b1c1d1e1f' };
const ON_THE_WIRE = '0001000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f';
const IDENTIFIER =
  '{"blockgate":1,"token":"00aa11bb22cc33dd","targetsKey":"0123456789abcdef","identity":{"volume":' +
  '"000102030405060708090a0b0c0d0e0f","epoch":"101112131415161718191a1b1c1d1e1f"},"flags":109,"blockBytes":512}';
const RECORD =
  '{"version":1,"pid":7,"targets":["nbd://gw1/a"],"state":"connected","since":"2026-01-01T00:00:00.000Z",' +
  '"problems":[],"reconnections":2,"server":"nbd://gw1/a","needsProcess":false}';
const OFFER = { sizeBytes: MIB, readOnly: false, flags: 109, identity: IDENTITY };

test('version 1 of the identity', () => {
  assert.equal(encodeIdentity(IDENTITY).toString('hex'), ON_THE_WIRE);
  const decode = (hex) => decodeIdentity(Buffer.from(hex, 'hex'));
  assert.deepEqual(decode(`${ON_THE_WIRE}ffff`), IDENTITY);
  assert.equal(decode(ON_THE_WIRE.slice(0, -2)), undefined);
  assert.equal(decode(ON_THE_WIRE.replace('0001', '0002')), undefined);
});

test('an identity changes with the volume, with lost writes, and with a reboot where that loses any', () => {
  const of = (backend, identity, { label = 'a', epoch = '', readOnly = false, boot = 'first' } = {}) =>
    exportIdentity(
      { identity, label, facts: { epoch, readOnly }, plan: { source: { kind: 'volume', pool: { backend } } } },
      boot,
    );
  const changes = (backend, identity, change, both = {}) => {
    const [before, after] = [
      of(backend, identity, both),
      of(backend, change.identity ?? identity, { ...both, ...change }),
    ];
    return ['volume', 'epoch'].filter((part) => before[part] !== after[part]).join();
  };
  const reboot = { boot: 'second' };
  assert.equal(changes('rbd', 'id', { ...reboot, label: 'renamed' }), '');
  assert.equal(changes('rbd', 'id', { identity: 'other' }), 'volume');
  assert.equal(changes('rbd', 'id', { epoch: '1' }), 'epoch');
  assert.equal(changes('dir', 'file:1:2', { label: 'in a snapshot' }), 'volume');
  assert.equal(changes('dir', 'device:8:0', reboot, { readOnly: true }), 'volume');
  for (const backend of ['dir', 'lvm', 'zfs']) {
    assert.equal(changes(backend, 'id', reboot), 'epoch');
    assert.equal(changes(backend, 'id', reboot, { readOnly: true }), '');
  }
  // A device must be able to resume on the next release.
  assert.deepEqual(of('rbd', 'id'), {
    volume: '9ef821145ae6cf87982111a7d0e993d1',
    epoch: 'c3a310bc2a4f31ef2a14e578090bcd65',
  });
  assert.deepEqual(of('dir', 'file:1:2'), {
    volume: 'dc0f023f396510269332a33cd5143c27',
    epoch: '9c0fd779a0c221d8f4470a46648dfca5',
  });
});

test('version 1 of the identifier and the record', (t) => {
  const folder = new RunFolder(scratchFolder(t));
  writeFileSync(join(folder.path, '00aa11bb22cc33dd.json'), RECORD);
  t.after(folder.claim('00aa11bb22cc33dd'));
  const backends = [IDENTIFIER, 'a cookie of rbd-nbd', IDENTIFIER.replace(':1,', ':2,')];
  const kernel = { indexes: () => [0, 1, 2], attribute: (index, name) => (name === 'size' ? '2048' : backends[index]) };
  const { version, needsProcess, ...shown } = JSON.parse(RECORD);
  assert.deepEqual(listDevices({ kernel, folder }), [
    { ...shown, device: '/dev/nbd0', sizeBytes: MIB, readOnly: false, hasIdentity: true },
  ]);
  checkOffer(parseTerms(IDENTIFIER), MIB, OFFER);
});

test('a server must offer all that the device relies on', () => {
  const wishes = { targetsKey: '', readOnly: false };
  const check =
    (change, first = {}) =>
    () =>
      checkOffer(termsFor({ ...OFFER, ...first }, wishes), MIB, { ...OFFER, ...change });
  assert.throws(check({ identity: undefined }), /does not say which volume/);
  assert.throws(check({}, { identity: undefined }), /another volume/);
  assert.throws(check({ identity: { ...IDENTITY, epoch: 'other' } }), LostWrites);
  assert.throws(check({ flags: 101 }), /lacks FUA/);
  assert.throws(check({}, { flags: 1 }), /needs flushes/);
  assert.throws(check({ minBlockBytes: 4096 }), /stricter limits/);
  assert.throws(check({ maxPayloadBytes: MIB }), /stricter limits/);
  assert.doesNotThrow(check({ minBlockBytes: 4096, sizeBytes: 2 * MIB }, { minBlockBytes: 4096 }));
  assert.throws(() => termsFor({ ...OFFER, sizeBytes: 511 }, wishes), /has 511 bytes/);
  assert.throws(() => termsFor({ ...OFFER, minBlockBytes: 4096 }, { ...wishes, blockBytes: 512 }), /--block-size/);
});
