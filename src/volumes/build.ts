/** New volumes. Each is built under a temporary name, so its own name never stands for half of one. */
import type { Account } from '../../gateway/backends/rebuilt/survey.js';
import { withDeadline } from '../../gateway/deadline.js';
import { type BlockDevice, MAX_DEVICE_BYTES } from '../../gateway/device.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { copyDevice } from '../copy/copy-device.js';
import { throwIfInterrupted } from '../copy/transfer.js';
import type { Work } from '../copy/work.js';
import { confirmIdentity } from '../pools/identity.js';
import { memberLabel, poolLabel } from '../pools/names.js';
import type { CreateOptions, Pool } from '../pools/pool.js';
import { usePrepared } from '../pools/prepared-disk.js';
import { alreadyExists, badName } from '../pools/refusals.js';
import { isTemporary, temporaryName } from '../pools/temporary-names.js';
import type { DiskSource } from '../sources/source.js';
import { withCopySource } from './copy-source.js';
import { removeLeftovers } from './leftovers.js';

const DISCARD_AFTER_STALL_MS = 4000;

const OPTION_FLAGS: Record<keyof CreateOptions, string> = {
  thick: '--thick',
  objectBytes: '--object-size',
  stripeUnitBytes: '--stripe-unit',
  stripeCount: '--stripe-count',
  dataPool: '--data-pool',
  thinPool: '--thin-pool',
  blockBytes: '--block-size',
};

export interface CloneOptions extends CreateOptions {
  /** Copy even where the volumes could share their blocks. */
  copy?: boolean | undefined;
}

function givenOptions(options: CreateOptions): (keyof CreateOptions)[] {
  return (Object.keys(OPTION_FLAGS) as (keyof CreateOptions)[]).filter(
    (option) => options[option] !== undefined && options[option] !== false,
  );
}

export function checkSize(sizeBytes: number): void {
  if (sizeBytes > 0 && sizeBytes <= MAX_DEVICE_BYTES) return;
  throw new BlockgateError(Errno.EINVAL, `a volume cannot have ${sizeBytes} bytes`, 'Give it from 1 byte to 8P');
}

async function checkTarget(pool: Pool, volume: string, options: CreateOptions): Promise<void> {
  pool.checkNames({ volume });
  if (isTemporary(volume)) throw badName(volume, 'a volume', 'Blockgate keeps such names for itself');
  const foreign = givenOptions(options).find((option) => !pool.createOptions.includes(option));
  if (foreign !== undefined) {
    const known = pool.createOptions.map((option) => OPTION_FLAGS[option]).join(', ');
    throw new BlockgateError(
      Errno.ENOTSUP,
      `${OPTION_FLAGS[foreign]} means nothing to ${poolLabel(pool.ref)}`,
      `It takes ${known}`,
    );
  }
  const isTaken = await pool.info({ volume }).then(
    () => true,
    (error) => (errnoOf(error) === Errno.ENOENT ? false : Promise.reject(error)),
  );
  if (isTaken) throw alreadyExists(pool.ref, { volume });
}

/** After a stall, it does not wait as long again: the next command that makes a volume removes what is left. */
async function discardDraft(pool: Pool, draft: string, isAfterStall: boolean): Promise<void> {
  const discarding = pool
    .has({ volume: draft })
    .then((exists) => (exists ? pool.remove({ volume: draft }) : undefined));
  const stall = () => new Error('its storage does not answer');
  await (isAfterStall ? withDeadline(discarding, DISCARD_AFTER_STALL_MS, stall) : discarding).catch((error) =>
    log.warn(`${memberLabel(pool.ref, { volume: draft })} may be left over: ${messageOf(error)}`),
  );
}

async function build<Result>(
  pool: Pool,
  volume: string,
  work: Work,
  make: (draft: string) => Promise<Result>,
): Promise<Result> {
  await removeLeftovers(pool);
  const draft = temporaryName();
  try {
    const result = await make(draft).catch((error) => {
      // The user knows the volume only by the name that it was to get.
      throw error instanceof BlockgateError
        ? new BlockgateError(error.errno, error.message.replaceAll(draft, volume))
        : error;
    });
    throwIfInterrupted(work.signal);
    await pool.rename(draft, volume);
    return result;
  } catch (error) {
    await discardDraft(pool, draft, errnoOf(error) === Errno.ETIMEDOUT);
    throw error;
  }
}

export async function createVolume(
  pool: Pool,
  volume: string,
  sizeBytes: number,
  options: CreateOptions,
  work: Work = {},
): Promise<void> {
  checkSize(sizeBytes);
  await checkTarget(pool, volume, options);
  await build(pool, volume, work, (draft) => pool.create(draft, sizeBytes, options, work));
}

export async function copyOnto(
  source: BlockDevice,
  target: BlockDevice,
  targetIsZero: boolean,
  work: Work,
): Promise<void> {
  const onProgress = (doneBytes: number) => work.onProgress?.(doneBytes, source.sizeBytes);
  await copyDevice(source, target, { targetIsZero, signal: work.signal, onProgress });
}

/** Shares the origin's blocks if both are in one pool that can, and no option asks for another layout. */
export async function cloneVolume(
  origin: DiskSource,
  pool: Pool,
  volume: string,
  given: CloneOptions,
  work: Work = {},
): Promise<{ copiedBytes?: number } & Partial<Account>> {
  await checkTarget(pool, volume, given);
  const inherited = origin.kind === 'volume' ? await pool.inheritedOptions?.(origin) : undefined;
  const options = { ...given, dataPool: given.dataPool ?? inherited?.dataPool };
  const mayShare = !options.copy && givenOptions(options).every((option) => option === 'dataPool');
  return build(pool, volume, work, async (draft) => {
    if (mayShare && origin.kind === 'volume' && (await pool.clone(origin, draft, options))) return {};
    return withCopySource(origin, async ({ device: source, confirmUnchanged, account }) => {
      checkSize(source.sizeBytes);
      await pool.create(draft, source.sizeBytes, options, work);
      const prepared = await pool.prepare({ volume: draft }, { readOnly: false });
      await usePrepared(prepared, (target) => copyOnto(source, target, true, work));
      const evidence = await account();
      await confirmUnchanged();
      await confirmIdentity(pool, { volume: draft, identity: prepared.identity });
      return { copiedBytes: source.sizeBytes, ...evidence };
    });
  });
}
