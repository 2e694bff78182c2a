import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { parseProfile } from '#dist/gateway/backends/rebuilt/erasure/profile.js';
import { run } from '../../../../scripts/lib/run.js';
import { captureLog, resultOrRefusal } from '../../../support/corruption.js';
import { needsPrograms } from '../../../support/needs.js';
import { headerOmap, objectInfo } from '../../../support/rbd-encoding.js';
import { folderWith, objectName, withFolder } from '../../../support/recovery.js';
import { KIB, seededBytes } from '../../../support/scratch.js';

const NEEDS = needsPrograms('ceph-erasure-code-tool');
const CODES = [
  'plugin=jerasure,technique=reed_sol_van',
  'plugin=isa,technique=reed_sol_van',
  'plugin=isa,technique=cauchy',
];
const OBJECT_BYTES = 128 * KIB;
/** It ends inside a stripe, and inside a word. */
const DATA = seededBytes('coded', 100 * KIB + 1);
const log = captureLog();

/** The shards that Ceph's own encoder makes of `DATA`. */
async function encode(t, profile) {
  const { dataCount, parityCount, unitBytes } = parseProfile(profile);
  const numbers = Array.from({ length: dataCount + parityCount }, (_, number) => number);
  const path = join(folderWith(t, { object: DATA }), 'object');
  await run('ceph-erasure-code-tool', ['encode', profile, unitBytes, numbers.join(), path]);
  return numbers.map((number) => readFileSync(`${path}.${number}`));
}

/** Copies an image that has an object for each list of shards. A shard is its bytes, { bytes, change }, or undefined. */
async function rebuild(t, profile, objects) {
  const header = Object.entries(headerOmap('ab12', objects.length * OBJECT_BYTES, 17)).map(([key, value]) => [
    `rbd_header.ab12/omap/${key}`,
    value,
  ]);
  const shards = objects.flatMap((all, objectNumber) =>
    all.flatMap((shard, number) => {
      if (shard === undefined) return [];
      const folder = `${number.toString(16)}#1:00000000:::${objectName('rbd_data.ab12', objectNumber)}:head#`;
      const info = objectInfo({ sizeBytes: DATA.length, change: shard.change });
      return [
        [`${folder}/data`, shard.bytes ?? shard],
        [`${folder}/attr/_`, info],
      ];
    }),
  );
  const folder = folderWith(t, Object.fromEntries([['rbd_header.ab12/data', ''], ...header, ...shards]));
  log.length = 0;
  const { bytes } = await withFolder(folder, (copy) => copy('rbd_data.ab12'), { ecProfile: profile });
  assert.ok(bytes.equals(Buffer.concat(objects.map(() => Buffer.concat([DATA], OBJECT_BYTES)))), profile);
}

const without = (shards, ...missing) => shards.map((shard, number) => (missing.includes(number) ? undefined : shard));
const flipped = (shards, wrong) =>
  shards.map((shard, number) => (number === wrong ? Buffer.from(shard).fill(shard[5000] ^ 1, 5000, 5001) : shard));

for (const code of CODES) {
  test(`${code}: k=4 m=2 matches Ceph's encoder, whichever one or two shards are missing`, NEEDS, async (t) => {
    const shards = await encode(t, `${code},k=4,m=2`);
    const pairs = shards.flatMap((_, first) =>
      shards.slice(first).map((_, step) => without(shards, first, first + step)),
    );
    assert.equal(pairs.length, 6 + 15);
    await rebuild(t, `${code},k=4,m=2`, [shards, ...pairs]);
  });

  test(`${code}: other shapes`, NEEDS, async (t) => {
    for (const [shape, missing] of [
      ['k=2,m=1', [0]],
      ['k=3,m=3,stripe_unit=16K', [0, 1, 2]],
      ['k=10,m=4', [1, 4, 8, 10]],
    ]) {
      const shards = await encode(t, `${code},${shape}`);
      await rebuild(t, `${code},${shape}`, [shards, without(shards, ...missing)]);
    }
  });
}

test('spare shards are a check, and shards of different versions are never combined', NEEDS, async (t) => {
  const profile = `${CODES[0]},k=4,m=2`;
  const shards = await encode(t, profile);
  await rebuild(
    t,
    profile,
    shards.map((_, wrong) => flipped(shards, wrong)),
  );
  assert.deepEqual(log.flatMap((line) => /^shard (\d) of \S+\1 is not used/.exec(line)?.[1] ?? []).sort(), [
    ...'012345',
  ]);
  const assertRefuses = async (given, all, message) => {
    await assert.rejects(rebuild(t, given, [all]), /EIO/);
    assert.match(log.join('\n'), message);
  };
  await assertRefuses(profile, without(flipped(shards, 1), 2), /shards 0, 1, 3, 4, 5 of \S+ contradict each other/);
  await assertRefuses(`${CODES[2]},k=4,m=2`, shards, /contradict each other.*not isa cauchy/);
  await assertRefuses('k=3,m=3', shards, /is no shard of 102401 bytes under k=3/);
  await assertRefuses(undefined, shards, /no OSD map tells its code.*--ec-profile/);

  const old = { bytes: Buffer.alloc(shards[0].length), change: 0 };
  await rebuild(t, profile, [shards.with(0, old).with(3, old), shards.with(1, shards[1].subarray(4096))]);
  await assertRefuses(
    profile,
    without(shards, 1, 2).with(0, old),
    /needs 4 shards of version 9'1, and has 3 \(number 3, 4, 5\)/,
  );
});

test('other codes are refused by name', () => {
  const names = {
    'plugin=clay': 'clay',
    'plugin=lrc,mapping=DD__': 'lrc',
    'technique=cauchy_good': 'jerasure cauchy_good',
    'w=16': 'jerasure reed_sol_van with w=16',
    'plugin=isa,mapping=_DD': 'isa reed_sol_van with a mapping of its own',
  };
  for (const [settings, name] of Object.entries(names))
    assert.throws(() => parseProfile(`k=2,m=1,${settings}`), {
      message: new RegExp(`has the erasure code ${name}\\. `),
    });
});

test("a profile may be Ceph's own print of it, and any other text is refused in one line", async () => {
  const printed =
    'crush-device-class=\r\ncrush-root=default\r\njerasure-per-chunk-alignment=false\r\nk=2\r\nm=1\r\nplugin=jerasure\r\nw=8\r\n';
  assert.deepEqual(parseProfile(printed), {
    code: 'jerasure reed_sol_van',
    dataCount: 2,
    parityCount: 1,
    unitBytes: 4096,
  });
  const pair = fc.tuple(
    fc.constantFrom('k', 'm', 'w', 'plugin', 'stripe_unit', 'x'),
    fc.oneof(fc.string(), fc.integer().map(String)),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(pair), async (pairs) => {
      const profile = await resultOrRefusal(() => parseProfile(['k=2', ...pairs.map((each) => each.join('='))].join()));
      assert.ok(profile === undefined || (profile.parityCount < 128 && profile.unitBytes % 4 === 0));
    }),
  );
});
