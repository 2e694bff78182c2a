/** The states of a placement group that a real cluster is in too briefly to be stopped there. */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { CephDecoder } from '#dist/gateway/backends/rbd/ceph-decoder.js';
import { parseProfile } from '#dist/gateway/backends/rebuilt/erasure/profile.js';
import { GroupCopy } from '#dist/gateway/backends/rebuilt/osd/group-copy.js';
import { groupBitsOf, objectHash, sortKeyOf } from '#dist/gateway/backends/rebuilt/osd/placement.js';
import { PoolGroups } from '#dist/gateway/backends/rebuilt/osd/pool-groups.js';
import { decodeUndoSteps } from '#dist/gateway/backends/rebuilt/osd/undo-steps.js';
import { ObjectFinder } from '#dist/gateway/backends/rebuilt/stores/object-finder.js';
import { damageAt, damaged, resultOrRefusal } from '../../../support/corruption.js';
import { list, objectInfo, struct, text, u8, u32, u64 } from '../../../support/rbd-encoding.js';

const ID = { object: 'rbd_data.ab.0000000000000000', copy: 'head', home: { poolId: 1, namespace: '' }, hash: 0b0110 };
const version = (change, epoch = 9) => ({ epoch, change });

/** OSD number `osd`'s copy of the group. `holds` is the change that its file of the object is from. */
function member(osd, { at = 20, holds, shard, log = [], bitCount = 2, ...info } = {}) {
  const place = { label: `osd.${osd}`, osd, poolId: 1, seed: ID.hash % 2 ** bitCount, bitCount };
  const defaults = {
    lastUpdate: version(at),
    lastComplete: version(at),
    logTail: version(0, 0),
    startedEpoch: 9,
    heardOfEpoch: 9,
    filledBelow: Infinity,
  };
  const group = new GroupCopy(
    place,
    { ...defaults, ...info },
    log.map((entry) => ({ ...ID, ...entry })),
  );
  const attribute = async () => objectInfo({ change: holds, sizeBytes: 1 });
  return {
    group,
    files:
      holds === undefined ? [] : [{ path: place.label, name: { ...ID, shard }, group, attribute, isChecksummed: true }],
  };
}

/** Resolves to the version that is read, "hole" or the error, and what doubt there is. */
async function verdict(members, { osdCount = 3, down = [], wholeOsds = [], isSalvaging = false, ...pool } = {}) {
  const record = { name: 'p', groupCount: 4, size: 3, minSize: 2, ...pool };
  const osds = new Map(Array.from({ length: osdCount }, (_, id) => [id, !down.includes(id)]));
  const cluster = { maps: [{ pools: new Map([[1, record]]), osds }], wholeOsds: new Set(wholeOsds) };
  const groups = new PoolGroups(
    1,
    members.map(({ group }) => group),
    cluster,
  );
  const finder = new ObjectFinder({ folder: 'DIR', groups, givenProfile: parseProfile('k=2,m=1'), isSalvaging });
  const standing = groups.standingOf(ID.hash);
  return finder
    .find(
      groups,
      ID,
      standing,
      members.flatMap(({ files }) => files),
      () => {},
    )
    .then(
      (found) => [found?.version ?? 'hole', standing.doubt].filter(Boolean).join('; '),
      (error) => `error: ${error.reason}`,
    );
}

const STALE = { at: 10, startedEpoch: 5, heardOfEpoch: 5 };
const AWAITING = { lastComplete: version(10), holds: 7 };

const CASES = {
  'a deletion outweighs a stale replica': [[member(0), member(1), member(2, { ...STALE, holds: 7 })], 'hole'],
  'a write that only a dead primary got is not the newest': [
    [member(0, { holds: 7 }), member(2, { ...STALE, at: 21, holds: 21 })],
    "9'7",
  ],
  'a replica that has lost the object does not hide it': [[member(0), member(1, { holds: 7 })], "9'7"],
  'a copy from before a split is judged with those after it': [
    [member(0), member(1, { ...STALE, bitCount: 1, holds: 7 })],
    'hole',
  ],
  'an absent group is no hole': [[], /^error: .* placement group 1\.2 of pool p, which is not in DIR/],
  'nor is one that was only just announced': [[member(0, { at: 0, startedEpoch: 0 })], /which is not in DIR/],
  'what awaits recovery is not read': [
    [member(0, { ...AWAITING, log: [{ version: version(15) }] })],
    /no OSD here has version 9'15/,
  ],
  'but a stale peer may have it': [
    [member(0, { ...AWAITING, log: [{ version: version(15) }] }), member(1, { ...STALE, at: 16, holds: 15 })],
    "9'15",
  ],
  'an awaited deletion counts': [
    [member(0, { ...AWAITING, log: [{ version: version(15), isDeletion: true }] }), member(1, { ...STALE, holds: 7 })],
    'hole',
  ],
  'a log that begins too late proves nothing': [
    [member(0, { ...AWAITING, logTail: version(12) })],
    /no current copy here has/,
  ],
  'a backfill speaks for what it has passed': [
    [member(0, { filledBelow: sortKeyOf(ID.hash) + 1 }), member(1, STALE)],
    'hole',
  ],
  'and not for the rest': [
    [member(0, { filledBelow: sortKeyOf(ID.hash) }), member(1, { ...STALE, holds: 7 })],
    /no current copy here has/,
  ],
  'a write that reached one shard of three is undone': [
    [member(0, { at: 21, holds: 21, shard: 0 }), member(1, { holds: 7, shard: 1 }), member(2, { holds: 7, shard: 2 })],
    "9'7",
  ],
  'but one that stale shards missed is not': [
    [
      member(0, { holds: 20, shard: 0 }),
      member(1, { ...STALE, holds: 7, shard: 1 }),
      member(2, { ...STALE, holds: 7, shard: 2 }),
    ],
    /needs 2 shards of version 9'20/,
  ],
  'one of three replicas is a guess': [[member(0, { holds: 7 })], /^9'7; .* not here: osd.1, osd.2$/],
  'unless a second OSD shows that it never had the group': [[member(0, { holds: 7 })], "9'7", { wholeOsds: [1] }],
  'all members are proof in a cluster of any size': [[0, 1, 2].map((osd) => member(osd)), 'hole', { osdCount: 100 }],
  'two of them are not': [[member(0), member(1)], /^hole; .* and 90 more$/, { osdCount: 100 }],
  'a copy that has heard of a later start is outdated': [
    [member(0, { holds: 7, heardOfEpoch: 12 })],
    /^error: .* went on after epoch 9/,
  ],
  'and so is one that others outlived': [
    [member(0, { holds: 7 })],
    /^error: .* which osd.1, osd.2 outlived/,
    { down: [0] },
  ],
  'which salvage takes as a guess': [[member(0, { holds: 7 })], /^9'7; .* outlived/, { down: [0], isSalvaging: true }],
  'a cache tier is refused': [[member(0)], /^error: pool p has a cache tier/, { obstacle: 'a cache tier' }],
};

for (const [name, [members, expected, cluster]] of Object.entries(CASES)) {
  test(name, async () =>
    assert[typeof expected === 'string' ? 'equal' : 'match'](await verdict(members, cluster), expected),
  );
}

test('objects are placed as Ceph 16 placed them', () => {
  const sortKeys = {
    'rbd_data.1.102dd488b193.0000000000000009': 0x11b547a7,
    'rbd_data.1027e16c306.0000000000000009': 0x0a3492b3,
  };
  for (const [object, sortKey] of Object.entries(sortKeys)) assert.equal(sortKeyOf(objectHash('', object)), sortKey);
  assert.deepEqual(
    [0, 1, 2, 3, 4, 5, 6, 7].map((hash) => groupBitsOf(hash, 6)),
    [3, 3, 2, 2, 3, 3, 2, 2],
  );
});

test("a shard's steps back are read in reverse, and with any damage give steps or a refusal", async () => {
  const bytesOf = (bytes) => Buffer.concat([u32(bytes.length), bytes]);
  const steps = [
    struct(1, 1, u8(2), list([Buffer.concat([text('_'), u8(1), text('old')]), Buffer.concat([text('new'), u8(0)])])),
    struct(1, 1, u8(1), u64(8192)),
    struct(2, 2, u8(7), u64(480), list([Buffer.concat([u64(4096), u64(8192)])])),
  ];
  const undo = struct(2, 2, u8(1), u8(0), bytesOf(Buffer.concat(steps)));
  const entry = Buffer.concat([Buffer.alloc(12), struct(2, 2), Buffer.alloc(8), text(''), u64(0), undo]);
  const decode = (bytes) => decodeUndoSteps(new CephDecoder(bytes, 'it'), 'it');
  assert.deepEqual(decode(entry), [
    { kind: 'restore extents', generation: 480, extents: [{ offset: 4096, length: 8192 }] },
    {
      kind: 'restore attributes',
      values: new Map([
        ['_', Buffer.from('old')],
        ['new', undefined],
      ]),
    },
  ]);
  await fc.assert(
    fc.asyncProperty(damageAt(fc.nat(entry.length)), async (damage) => {
      assert.ok(((await resultOrRefusal(() => decode(damaged(entry, damage))))?.length ?? 0) <= steps.length);
    }),
    { numRuns: 2000 },
  );
});
