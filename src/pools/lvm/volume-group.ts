/** A volume group's LVs by their own names, and their activation. */
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { Cleanup } from '../../../gateway/cleanup.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import { HostLocks } from '../host-locks.js';
import { runTool } from '../tool.js';
import { checkLvmName, type LogicalVolume, reportGroups, reportVolumes } from './lvm-report.js';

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

/** Whether an LV's activation is still as it was reported. */
async function isStillTrue({ device, path }: LogicalVolume): Promise<boolean> {
  if (device === undefined) return !existsSync(path);
  const mappedName = await readFile(`/sys/dev/block/${device}/dm/name`, 'utf8').catch(() => '');
  return mappedName.trim() === basename(path);
}

export class VolumeGroup {
  constructor(private readonly uncheckedName: string) {}

  get name(): string {
    checkLvmName(this.uncheckedName, 'a volume group');
    return this.uncheckedName;
  }

  /** As LVM's commands take it: VG/LV. */
  qualify(lvName: string): string {
    checkLvmName(lvName, 'an LV');
    return `${this.name}/${lvName}`;
  }

  readonly #explainAbsence = (error: unknown): never => {
    if (!/Volume group ".*" not found/.test(messageOf(error))) throw error;
    throw new BlockgateError(Errno.ENOENT, `there is no volume group ${this.name}`, 'See `blockgate pool list`');
  };

  async describe() {
    const [group] = await reportGroups(this.name).catch(this.#explainAbsence);
    if (group === undefined) throw new BlockgateError(Errno.EIO, `LVM reports nothing of ${this.name}`);
    return group;
  }

  async list(): Promise<LogicalVolume[]> {
    return reportVolumes(this.name).catch(this.#explainAbsence);
  }

  async find(lvName: string): Promise<LogicalVolume | undefined> {
    const found = await reportVolumes(this.qualify(lvName)).catch((error) =>
      /Failed to find logical volume/.test(messageOf(error)) ? [] : this.#explainAbsence(error),
    );
    return found[0];
  }

  async get(lvName: string): Promise<LogicalVolume> {
    const found = await this.find(lvName);
    if (found === undefined) throw new BlockgateError(Errno.ENOENT, `the LV ${this.qualify(lvName)} is gone`);
    return found;
  }

  async remove(lvName: string, ...options: string[]): Promise<void> {
    await runTool('lvm', 'lvremove', '--yes', ...options, this.qualify(lvName));
    this.#activationReminder(lvName).clear();
  }

  #activationReminder(lvName: string): Reminder {
    return new Reminder(`${this.name}:${lvName}`);
  }

  /**
   * Keeps an LV active until `cleanup` runs, and resolves to it as it then is. If a Blockgate activated it,
   * the last one on this host to let go deactivates it, even when the first was killed.
   */
  async keepActive(lv: LogicalVolume, cleanup: Cleanup): Promise<LogicalVolume> {
    // A snapshot that is not thin comes and goes with its origin.
    const subject = lv.type === 'snapshot' ? (lv.origin ?? lv.name) : lv.name;
    const qualified = this.qualify(subject);
    const reminder = this.#activationReminder(subject);
    const useKey = `the use of ${qualified}`;
    const deactivateIfLast = async () => {
      if (!reminder.isSet || lvmLocks.isTaken(useKey)) return;
      await runTool('lvm', 'lvchange', '--activate', 'n', qualified).catch((error) =>
        log.warn(`${qualified} stays active: ${messageOf(error)}`),
      );
      reminder.clear();
    };
    cleanup.add(() => lvmLocks.exclusively(qualified, deactivateIfLast));
    return lvmLocks.exclusively(qualified, async () => {
      cleanup.add(await lvmLocks.take(useKey, 'shared'));
      // Another user may have come or gone since `lv` was reported.
      const current = (await isStillTrue(lv)) ? lv : await this.get(lv.name);
      if (current.device !== undefined) return current;
      reminder.set();
      await runTool('lvm', 'lvchange', '--activate', 'y', '--ignoreactivationskip', qualified);
      const activated = await this.get(lv.name);
      if (activated.device !== undefined) return activated;
      throw new BlockgateError(Errno.EPERM, `LVM does not activate ${qualified}`, 'Check volume_list in lvm.conf');
    });
  }

  whileActive<Result>(lv: LogicalVolume, use: (active: LogicalVolume) => Promise<Result>): Promise<Result> {
    return Cleanup.always(async (cleanup) => use(await this.keepActive(lv, cleanup)));
  }
}
