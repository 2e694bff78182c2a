/** A volume group's LVs by their own names or their ids, and their activation. */
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { Cleanup } from '../../../../gateway/cleanup.js';
import { log } from '../../../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../../../native/errors.js';
import { deviceNumberText } from '../../../host/pinned-file.js';
import { HostLocks } from '../../host-locks.js';
import type { Tools } from '../../tool.js';
import {
  checkLvmName,
  identityOf,
  type LogicalVolume,
  type LvId,
  lvmTools,
  reportGroups,
  reportVolumes,
} from './lvm-report.js';

/** Whoever may run LVM may write here, and like every activation it is gone after a reboot. */
const LOCK_FOLDER = '/run/lock/lvm';

export const lvmLocks = new HostLocks(join(LOCK_FOLDER, 'blockgate'));

/** A note, for the Blockgates that come later, of something that must be put back. */
export class Reminder {
  readonly #path: string;

  constructor(subject: string) {
    this.#path = join(LOCK_FOLDER, `blockgate:${subject}`);
  }

  get isSet(): boolean {
    return existsSync(this.#path);
  }

  set(): void {
    writeFileSync(this.#path, '');
  }

  clear(): void {
    rmSync(this.#path, { force: true });
  }
}

/** What the device mapper calls the device MAJOR:MINOR. Empty if there is none. */
export async function mapperLabel(device: string, kind: 'name' | 'uuid'): Promise<string> {
  return (await readFile(`/sys/dev/block/${device}/dm/${kind}`, 'utf8').catch(() => '')).trim();
}

/** Whether an LV is still active as it was reported. */
async function isStillActive({ id, device }: LogicalVolume): Promise<boolean> {
  return device !== undefined && (await mapperLabel(device, 'uuid')) === identityOf(id);
}

const isGroupGone = (error: unknown) => /Volume group ".*" not found/.test(messageOf(error));
const activationReminder = (id: LvId) => new Reminder(identityOf(id));

export class VolumeGroup {
  constructor(private readonly uncheckedName: string) {}

  get name(): string {
    checkLvmName(this.uncheckedName, 'a volume group');
    return this.uncheckedName;
  }

  get tools(): Tools {
    return lvmTools(this.name);
  }

  lvm(...args: string[]): Promise<string> {
    return this.tools.run('lvm', ...args);
  }

  /** As LVM's commands take it: VG/LV. */
  qualify(lvName: string): string {
    checkLvmName(lvName, 'an LV');
    return `${this.name}/${lvName}`;
  }

  readonly #explainAbsence = (error: unknown): never => {
    if (!isGroupGone(error)) throw error;
    throw new BlockgateError(Errno.ENOENT, `there is no volume group ${this.name}`, 'See `blockgate pool list`');
  };

  async describe() {
    const [group] = await reportGroups(this.name).catch(this.#explainAbsence);
    if (group === undefined) throw new BlockgateError(Errno.EIO, `LVM reports nothing of ${this.name}`);
    return group;
  }

  async list(): Promise<LogicalVolume[]> {
    return reportVolumes(this.tools, this.name).catch(this.#explainAbsence);
  }

  async find(lvName: string): Promise<LogicalVolume | undefined> {
    const found = await reportVolumes(this.tools, this.qualify(lvName)).catch((error) =>
      /Failed to find logical volume/.test(messageOf(error)) ? [] : this.#explainAbsence(error),
    );
    return found[0];
  }

  async get(lvName: string): Promise<LogicalVolume> {
    const found = await this.find(lvName);
    if (found === undefined) throw new BlockgateError(Errno.ENOENT, `the LV ${this.qualify(lvName)} is gone`);
    return found;
  }

  /** The identity of the LV that is active under this name, if any. It asks only the kernel, so it is quick. */
  async identifyActive(lvName: string): Promise<string | undefined> {
    checkLvmName(lvName, 'an LV');
    const mappedName = [this.name, lvName].map((name) => name.replaceAll('-', '--')).join('-');
    const node = await stat(`/dev/mapper/${mappedName}`, { bigint: true }).catch(() => undefined);
    if (node === undefined) return undefined;
    const device = deviceNumberText(node.rdev);
    const uuid = await mapperLabel(device, 'uuid');
    const isNamed = (await mapperLabel(device, 'name')) === mappedName && (await mapperLabel(device, 'uuid')) === uuid;
    // The uuid of a hidden layer has a suffix.
    return isNamed && /^LVM-[^-]{64}$/.test(uuid) ? uuid : undefined;
  }

  /** Gives `run` the arguments that select one LV, whatever it and its group are called by now. */
  #select<Result>({ group, volume }: LvId, run: (selection: string[]) => Promise<Result>): Promise<Result> {
    const selection = ['--select', `vg_uuid="${group}" && lv_uuid="${volume}"`];
    // Without the group's name, LVM reads every group, and fails with any of them.
    return run([...selection, this.name]).catch((error) =>
      isGroupGone(error) ? run(selection) : Promise.reject(error),
    );
  }

  /** An LV as it is now, under whatever name. */
  async refresh({ id, name }: LogicalVolume): Promise<LogicalVolume> {
    const [found] = await this.#select(id, (selection) => reportVolumes(this.tools, ...selection));
    if (found === undefined) throw new BlockgateError(Errno.ENOENT, `the LV ${this.qualify(name)} is gone`);
    return found;
  }

  async remove(lv: LogicalVolume, ...options: string[]): Promise<void> {
    await this.#select(lv.id, (selection) => this.lvm('lvremove', '--yes', ...options, ...selection));
    activationReminder(lv.id).clear();
  }

  /**
   * Keeps an LV active until `cleanup` runs, and resolves to it as it then is. If a Blockgate activated it,
   * the last one on this host to let go deactivates it, even when the first was killed.
   */
  async keepActive(lv: LogicalVolume, cleanup: Cleanup): Promise<LogicalVolume> {
    const label = this.qualify(lv.name);
    const key = identityOf(lv.activationId);
    const useKey = `the use of ${key}`;
    const reminder = activationReminder(lv.activationId);
    const change = (...options: string[]) =>
      this.#select(lv.activationId, (selection) => this.lvm('lvchange', ...options, ...selection));
    const deactivateIfLast = async () => {
      if (!reminder.isSet || lvmLocks.isTaken(useKey)) return;
      await change('--activate', 'n').catch((error) => log.warn(`${label} stays active: ${messageOf(error)}`));
      reminder.clear();
    };
    const activate = async () => {
      cleanup.add(() => lvmLocks.exclusively(key, deactivateIfLast, label));
      cleanup.add(await lvmLocks.take(useKey, 'shared', label));
      if (await isStillActive(lv)) return lv;
      // Another user may have come or gone since `lv` was reported.
      const current = lv.device === undefined && !existsSync(lv.path) ? lv : await this.refresh(lv);
      if (current.device !== undefined) return current;
      reminder.set();
      await change('--activate', 'y', '--ignoreactivationskip');
      const activated = await this.refresh(lv);
      if (activated.device !== undefined) return activated;
      throw new BlockgateError(Errno.EPERM, `LVM does not activate ${label}`, 'Check volume_list in lvm.conf');
    };
    return lvmLocks.exclusively(key, activate, label);
  }

  whileActive<Result>(lv: LogicalVolume, use: (active: LogicalVolume) => Promise<Result>): Promise<Result> {
    return Cleanup.always(async (cleanup) => use(await this.keepActive(lv, cleanup)));
  }
}
