/** The RADOS objects of one image or snapshot, each as a small read-only device. A parent's are not among them. */

import type { DeviceSpec } from '../../gateway/backends/open-device.js';
import { parseDataObjectName } from '../../gateway/backends/rbd/object-names.js';
import { type ImageLayer, objectCountOf, openLayer } from '../../gateway/backends/rebuilt/image-layer.js';
import type { RebuiltSpec } from '../../gateway/backends/rebuilt/open-rebuilt.js';
import type { ObjectFacts } from '../../gateway/backends/rebuilt/stores/object-store.js';
import { Stores } from '../../gateway/backends/rebuilt/stores/stores.js';
import { Cleanup } from '../../gateway/cleanup.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { objectSpecOf } from '../sources/rebuilt-source.js';
import { type DiskSource, formatSource } from '../sources/source.js';

export function hasObjects(source: DiskSource): boolean {
  return objectSpecOf(source) !== undefined;
}

export class ObjectView {
  readonly #inFlight = new Set<Promise<unknown>>();

  private constructor(
    private readonly spec: RebuiltSpec,
    private readonly stores: Stores,
    private layer: ImageLayer,
  ) {}

  /** It holds a connection to the cluster until it is closed. */
  static async open(source: DiskSource): Promise<ObjectView> {
    const spec = objectSpecOf(source);
    if (spec === undefined) throw new BlockgateError(Errno.ENOTSUP, `${formatSource(source)} has no RADOS objects`);
    return Cleanup.onFailure(async (cleanup) => {
      const stores = new Stores(spec.damageMapPath !== undefined);
      cleanup.add(() => stores.close());
      return new ObjectView(spec, stores, await openLayer(stores, spec.address, { hints: spec.hints }));
    });
  }

  /** The names of the objects that exist now, in order. */
  list(): Promise<string[]> {
    return this.#track(async () => {
      // A live image may have been resized.
      if (this.spec.address.isName) this.layer = await openLayer(this.stores, this.spec.address);
      const { objects } = this.layer;
      const count = objectCountOf(this.layer);
      return Array.from((await objects.census(0, count, count)).keys(), (number) => objects.nameOf(number));
    });
  }

  /** Undefined unless `name` is an object of this image that exists. */
  async sizeOf(name: string): Promise<number | undefined> {
    return (await this.#stat(name))?.sizeBytes;
  }

  /** The spec stays valid after the view is closed. */
  async deviceSpec(name: string): Promise<DeviceSpec> {
    const facts = await this.#stat(name);
    const { place, snapshotId } = this.layer.objects.store;
    if (facts?.path !== undefined) return { kind: 'local', path: facts.path, readOnly: true };
    if (facts !== undefined) return { kind: 'object', place, name, snapshotId };
    throw new BlockgateError(Errno.ENOENT, `there is no object ${name}`);
  }

  /** Waits for the calls in flight. None may follow. */
  async close(): Promise<void> {
    await Promise.allSettled(this.#inFlight);
    await this.stores.close();
  }

  async #stat(name: string): Promise<ObjectFacts | undefined> {
    const { store, prefix } = this.layer.objects;
    return parseDataObjectName(name)?.prefix === prefix ? this.#track(() => store.stat(name)) : undefined;
  }

  #track<Result>(start: () => Promise<Result>): Promise<Result> {
    const work = start().finally(() => this.#inFlight.delete(work));
    this.#inFlight.add(work);
    return work;
  }
}
