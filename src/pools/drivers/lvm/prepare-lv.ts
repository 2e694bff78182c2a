import type { LocalSpec } from '../../../../gateway/backends/local/open-local.js';
import type { ThinMap } from '../../../../gateway/backends/local/thin-device.js';
import { Cleanup } from '../../../../gateway/cleanup.js';
import { log } from '../../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { mapperOpenCount } from '../../../../native/volume-ioctls.js';
import { lastingUsers } from '../../local-users.js';
import type { PreparedDisk, PrepareOptions } from '../../prepared-disk.js';
import { type HeldLv, holdLv, settledTraffic } from './held-lv.js';
import { identityOf, type LogicalVolume } from './lvm-report.js';
import { problemOf, refuseOverflowed, watchForProblems } from './lvm-trouble.js';
import { mappedRanges, type ThinTarget, thinTargetOf } from './thin-metadata.js';
import type { VolumeGroup } from './volume-group.js';

/** Undefined where a map could come to call data a hole. */
async function safeMap(held: HeldLv, target: ThinTarget, readOnly: boolean): Promise<ThinMap | undefined> {
  if (target.hasExternalOrigin) return undefined;
  // A writer's claim does not stop a program that has the volume open already. One opener is this process.
  const openers = async () => ((await mapperOpenCount(held.device)) > 1 ? [held.lv.path] : []);
  if (!readOnly && (await lastingUsers(openers)).length > 0) return undefined;
  // Even an LV that is read-only now can be made writable.
  const traffic = await settledTraffic(held);
  if (traffic === undefined) return undefined;
  return { ranges: await mappedRanges(target), sizeBytes: held.lv.sizeBytes, writtenBytes: traffic.writtenBytes };
}

async function thinTraits(held: HeldLv, readOnly: boolean): Promise<Partial<LocalSpec>> {
  const { lv } = held;
  const target = lv.type === 'thin' ? await thinTargetOf(held.device) : undefined;
  if (target === undefined) return {};
  const map = await safeMap(held, target, readOnly).catch((error) => {
    if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
    log.warn(`all of ${lv.path} is reported as data: ${messageOf(error)}`);
    return undefined;
  });
  const { device, poolDevice, chunkBytes } = target;
  return {
    zeroingDiscardBytes: target.discardZeroes ? chunkBytes : undefined,
    thin: { device, poolDevice, chunkBytes, map },
  };
}

export function prepareLv(
  group: VolumeGroup,
  lv: LogicalVolume,
  { readOnly, direct }: PrepareOptions,
): Promise<PreparedDisk> {
  return Cleanup.onFailure(async (cleanup) => {
    if (lv.isReadOnly && !readOnly) {
      throw new BlockgateError(
        Errno.EROFS,
        `the LV ${group.qualify(lv.name)} is read-only`,
        'Use --read-only, or `lvchange --permission rw`',
      );
    }
    const held = await holdLv(group, await group.keepActive(lv, cleanup), cleanup);
    refuseOverflowed(group, held.lv);
    const spec: LocalSpec = {
      kind: 'local',
      path: held.lv.path,
      heldFd: held.file.fd,
      readOnly,
      direct,
      ...(await thinTraits(held, readOnly)),
    };
    if (lv.type === 'thin' || lv.type === 'snapshot') cleanup.add(watchForProblems(group, lv));
    return {
      spec,
      identity: identityOf(lv.id),
      holeBytes: spec.zeroingDiscardBytes,
      diagnose: async () => problemOf(group, await group.refresh(lv), await group.list()),
      release: () => cleanup.run(),
    };
  });
}
