import { Cleanup } from '../../../cleanup.js';
import type { CephClient } from '../../rbd/ceph-client.js';
import type { FolderPlace, Place } from './address.js';
import { FolderIndex } from './folder-index.js';
import { FolderStore } from './folder-store.js';
import type { ObjectStore } from './object-store.js';
import { connectWithTimeout, RadosStore } from './rados-store.js';

function once<Value>(known: Map<string, Value>, key: unknown, make: () => Value): Value {
  const text = JSON.stringify(key);
  const value = known.get(text) ?? make();
  known.set(text, value);
  return value;
}

/** Opens the stores that one image and its parents need, each once, and closes them together. */
export class Stores {
  readonly #cleanup = new Cleanup();
  readonly #stores = new Map<string, Promise<ObjectStore>>();
  readonly #clients = new Map<string, Promise<CephClient>>();
  readonly #folders = new Map<string, Promise<FolderIndex>>();

  /** If it `isSalvaging`, a folder that can be listed only in part still opens. */
  constructor(readonly isSalvaging = false) {}

  static during<Result>(use: (stores: Stores) => Promise<Result>, isSalvaging = false): Promise<Result> {
    const stores = new Stores(isSalvaging);
    return use(stores).finally(() => stores.close());
  }

  open(place: Place, snapshotId?: number): Promise<ObjectStore> {
    return once(this.#stores, [place, snapshotId], async () => {
      if (place.kind === 'folder') return new FolderStore(await this.folder(place), place, snapshotId);
      const client = await once(this.#clients, place.ceph, async () =>
        this.#keep(await connectWithTimeout(place.ceph)),
      );
      return Cleanup.onFailure(async (cleanup) => {
        const pool = await client.openPool(place.pool, place.namespace);
        cleanup.add(() => pool.close());
        return this.#keep(new RadosStore(pool, place, snapshotId, this.isSalvaging));
      });
    });
  }

  folder(place: FolderPlace): Promise<FolderIndex> {
    return once(this.#folders, place.path, () => FolderIndex.build(place, this.isSalvaging, this.#cleanup));
  }

  #keep<Resource extends { close(): Promise<void> }>(resource: Resource): Resource {
    this.#cleanup.add(() => resource.close());
    return resource;
  }

  /** Call once nothing is in flight. */
  close(): Promise<void> {
    return this.#cleanup.run();
  }
}
