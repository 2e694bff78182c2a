/** What lies inside the mounted volumes, each read with the other disks that its arrays and volume groups need. */
import { Cleanup } from '../../gateway/cleanup.js';
import { withDeadline } from '../../gateway/deadline.js';
import type { VolumeLayout } from '../../gateway/fuse/volume-parts.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import type { Export } from '../serve/catalog.js';
import type { OpenVolume } from '../serve/open-volume.js';

/** `ls -l` asks for the size of each part, so a layout with more than this many is not read anew for each. */
const FEW_PARTS = 16;
const COSTLY_LAYOUT_LIFE_MS = 1000;
/** A stalled disk must not hide what another has by itself. */
const COMPANION_PATIENCE_MS = 10_000;

export interface Companion {
  served: Export;
  volumeId: number;
}

export interface JointLayout extends VolumeLayout {
  /** The other disks that it was read with. */
  companions: Companion[];
}

export interface Neighbours {
  /** The exports that may be other disks of the same guest. */
  of(served: Export): Export[];
  /** Release it when done. */
  acquire(served: Export): Promise<OpenVolume>;
}

function noAnswer(): BlockgateError {
  return new BlockgateError(Errno.ETIMEDOUT, `it does not answer (waited ${COMPANION_PATIENCE_MS / 1000} s)`);
}

function readAlone({ id, worker, label }: OpenVolume): Promise<VolumeLayout> {
  return worker.rpc.call('readLayout', [{ volumeId: id, name: label }]);
}

export class Layouts {
  readonly #reportedProblems = new WeakMap<OpenVolume, Set<string>>();
  readonly #costly = new WeakMap<OpenVolume, { layout: JointLayout; readAtMs: number }>();
  /** The keys of the plans of neighbours that have yet to answer a look that was given up on. */
  readonly #stalledKeys = new Set<string>();

  constructor(private readonly neighbours: Neighbours) {}

  /** Logs what is wrong with it, once. */
  async read(volume: OpenVolume, served: Export): Promise<JointLayout> {
    const alone = await readAlone(volume);
    const neighbours = alone.needsOtherDisks ? this.neighbours.of(served) : [];
    const layout = neighbours.length > 0 ? await this.#readWith(volume, neighbours) : { ...alone, companions: [] };
    const reported = this.#reportedProblems.get(volume);
    for (const problem of layout.problems) if (!reported?.has(problem)) log.warn(`${volume.label}: ${problem}`);
    this.#reportedProblems.set(volume, new Set(layout.problems));
    const isCostly = layout.parts.size > FEW_PARTS || neighbours.length > 0;
    if (isCostly) this.#costly.set(volume, { layout, readAtMs: performance.now() });
    else this.#costly.delete(volume);
    return layout;
  }

  /** Like `read`, but a costly one may be a second old. */
  async recent(volume: OpenVolume, served: Export): Promise<JointLayout> {
    const known = this.#costly.get(volume);
    return known && performance.now() - known.readAtMs < COSTLY_LAYOUT_LIFE_MS
      ? known.layout
      : this.read(volume, served);
  }

  /** Resolves to the neighbour, acquired, if it lacks something too. A disk that is whole belongs to no other. */
  #tryNeighbour(served: Export, own: OpenVolume): Promise<OpenVolume | undefined> {
    const { key } = served.plan;
    if (this.#stalledKeys.has(key)) return Promise.reject(noAnswer());
    const trying = Cleanup.onFailure(async (cleanup) => {
      const volume = await this.neighbours.acquire(served);
      cleanup.add(() => volume.release());
      await volume.refresh();
      if (!(await readAlone(volume)).needsOtherDisks) return void (await cleanup.run());
      if (volume.worker !== own.worker) throw new BlockgateError(Errno.EXDEV, 'it is open on another worker');
      return volume;
    });
    const stalled = () => {
      this.#stalledKeys.add(key);
      void trying.catch(() => {}).then(() => this.#stalledKeys.delete(key));
      return noAnswer();
    };
    return withDeadline(trying, COMPANION_PATIENCE_MS, stalled, (late) => late?.release());
  }

  #readWith(own: OpenVolume, neighbours: Export[]): Promise<JointLayout> {
    return Cleanup.always(async (cleanup) => {
      const problems: string[] = [];
      const companionOf = async (served: Export) => {
        const volume = await this.#tryNeighbour(served, own).catch((error) => {
          problems.push(`${served.name} was not searched for what this disk lacks: ${messageOf(error)}`);
        });
        cleanup.add(() => volume?.release());
        return volume ? [{ served, volumeId: volume.id }] : [];
      };
      const companions = (await Promise.all(neighbours.map(companionOf))).flat();
      const others = companions.map(({ served, volumeId }) => ({ volumeId, name: served.name }));
      const layout = await own.worker.rpc.call('readLayout', [{ volumeId: own.id, name: own.label }, ...others]);
      return { ...layout, problems: [...layout.problems, ...problems], companions };
    });
  }
}
