/** The layer behind the `rbd-export:` prefix. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import type { BlockDevice } from '../../../device.js';
import type { LayerModule } from '../../layer.js';
import { Chain } from '../chain.js';
import type { Container } from '../container.js';
import { type DiskMap, type ImageSnapshot, isPlainName } from '../disk-map.js';
import { ImageDevice } from '../image-device.js';
import { Cursor } from './cursor.js';
import { History, type State } from './history.js';

export interface RbdExportSettings {
  /** Of the export, and then of each later diff. */
  labels: string[];
  snapshot: string | undefined;
}

function snapshotOf({ snapshot: name, map }: State, number: number): ImageSnapshot[] {
  return name === undefined ? [] : [{ key: isPlainName(name) ? name : `id=${number}`, name, sizeBytes: map.sizeBytes }];
}

/** A state, with all those that it is laid over. */
function mapOf(top: State): DiskMap {
  return {
    sizeBytes: top.map.sizeBytes,
    runAt(offset, maxBytes, askedAtMs) {
      let length = maxBytes;
      // What a shrink has cut off is zeroes when the image grows again.
      for (let state: State | undefined = top; state && offset < state.map.sizeBytes; state = state.parent) {
        const run = state.map.runAt(offset, Math.min(length, state.map.sizeBytes - offset), askedAtMs);
        if (run instanceof Promise || run.kind !== 'parent') return run;
        length = run.length;
      }
      return { kind: 'zero', length };
    },
  };
}

export const openLayer: LayerModule['openLayer'] = async (inner, settings, context) => {
  const { labels, snapshot } = settings as RbdExportSettings;
  const chain = new Chain({ label: context.label, path: undefined, allowedPaths: [] }, context);
  const containers: Container[] = [];
  for (const [at, device] of [inner as BlockDevice, ...context.others].entries())
    containers.push(await chain.containerOn(device, { label: labels[at] as string, path: undefined }));
  const isWanted = (states: State[]) =>
    snapshotOf(states.at(-1) as State, states.length - 1).some(
      ({ key, name }) => snapshot === key || snapshot === name,
    );
  const cursors = containers.map((container) => new Cursor(container, context.noteProgress));
  const states = await History.read(cursors, isWanted);
  const snapshots = states.flatMap(snapshotOf);
  if (snapshot !== undefined && !isWanted(states)) {
    const remedy = '`blockgate snap list` shows how to choose each';
    throw new BlockgateError(Errno.ENOENT, `${labels.join(', ')}: there is no snapshot ${snapshot}`, remedy);
  }
  const top = states.at(-1) as State;
  const facts = { parent: undefined, details: { endsWith: top.snapshot }, snapshots: async () => snapshots };
  return new ImageDevice({ containers, map: mapOf(top), parent: undefined, chain, facts });
};
