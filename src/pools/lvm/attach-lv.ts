import { open, readFile } from 'node:fs/promises';
import { Cleanup } from '../../../gateway/cleanup.js';
import type { LocalSpec } from '../../../gateway/devices/local/open-local.js';
import { deviceTraffic, type ThinMap } from '../../../gateway/devices/local/thin-device.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import { mapperOpenCount } from '../../../native/volume-ioctls.js';
import type { Attachment, AttachOptions } from '../attachment.js';
import { lastingUsers } from '../local-users.js';
import type { LogicalVolume } from './lvm-report.js';
import { problemOf, refuseOverflowed, watchForProblems } from './lvm-trouble.js';
import { mappedRanges, type ThinTarget, thinTargetOf } from './thin-metadata.js';
import type { VolumeGroup } from './volume-group.js';

/** The kernel's count of what was written; undefined if it keeps none, or a write is under way. */
async function settledWriteCount(path: string, device: string): Promise<number | undefined> {
  const file = await open(path, 'r');
  await file
    .read(Buffer.alloc(1), 0, 1, 0)
    .then(() => file.datasync())
    .finally(() => file.close());
  const { readBytes, writtenBytes } = await deviceTraffic(device);
  const [, writesInFlight] = (await readFile(`/sys/dev/block/${device}/inflight`, 'utf8')).trim().split(/\s+/);
  return readBytes > 0 && writesInFlight === '0' ? writtenBytes : undefined;
}

/** Undefined where a map could come to call data a hole. */
async function safeMap(lv: LogicalVolume, target: ThinTarget, readOnly: boolean): Promise<ThinMap | undefined> {
  if (target.hasExternalOrigin) return undefined;
  // A writer's claim does not stop a program that has the volume open already.
  const openers = async () => ((await mapperOpenCount(target.device)) > 0 ? [lv.path] : []);
  if (!readOnly && (await lastingUsers(openers)).length > 0) return undefined;
  const writtenBytes = lv.isReadOnly ? undefined : await settledWriteCount(lv.path, target.device);
  if (!lv.isReadOnly && writtenBytes === undefined) return undefined;
  return { ranges: await mappedRanges(target), sizeBytes: lv.sizeBytes, writtenBytes };
}

async function thinTraits(lv: LogicalVolume, readOnly: boolean): Promise<Partial<LocalSpec>> {
  const target = lv.type === 'thin' && lv.device !== undefined ? await thinTargetOf(lv.device) : undefined;
  if (target === undefined) return {};
  const map = await safeMap(lv, target, readOnly).catch((error) => {
    log.warn(`all of ${lv.path} is reported as data: ${messageOf(error)}`);
    return undefined;
  });
  const { device, poolDevice, chunkBytes } = target;
  return {
    zeroingDiscardBytes: target.discardZeroes ? chunkBytes : undefined,
    thin: { device, poolDevice, chunkBytes, map },
  };
}

export function attachLv(
  group: VolumeGroup,
  lv: LogicalVolume,
  { readOnly, direct }: AttachOptions,
): Promise<Attachment> {
  return Cleanup.onFailure(async (cleanup) => {
    if (lv.isReadOnly && !readOnly) {
      throw new BlockgateError(
        Errno.EROFS,
        `the LV ${group.qualify(lv.name)} is read-only`,
        'Use --read-only, or `lvchange --permission rw`',
      );
    }
    const active = await group.keepActive(lv, cleanup);
    refuseOverflowed(group, active);
    const spec: LocalSpec = {
      kind: 'local',
      path: active.path,
      readOnly,
      direct,
      ...(await thinTraits(active, readOnly)),
    };
    if (lv.type === 'thin' || lv.type === 'snapshot') cleanup.add(watchForProblems(group, lv.name));
    const diagnose = async () => problemOf(group, await group.get(lv.name), await group.list());
    return { spec, holeBytes: spec.zeroingDiscardBytes, diagnose, release: () => cleanup.run() };
  });
}
