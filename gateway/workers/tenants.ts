import { withDeadline } from '../deadline.js';

/** A worker that takes longer to stop blocking is passed over. */
const PATIENCE_MS = 1000;

/** The place of a volume or a mount on a worker. */
export interface Tenant {
  /** Says that it would make calls on the worker's loop that may block, whenever it is the only tenant. */
  wishToBlock(): void;
  leave(): void;
}

/** While it is `ending`, the worker has yet to confirm that. If that takes long, it is `stuck` in a call. */
type Blocking = 'forbidden' | 'allowed' | 'ending' | 'stuck';

/** Who uses a worker, as the main thread sees it. Nobody gets a place on one that may be waiting for another's disk. */
export class Tenants {
  /** Whether each wishes to block. */
  readonly #wishes = new Map<Tenant, boolean>();
  #blocking: Blocking = 'forbidden';
  #ended: Promise<unknown> = Promise.resolve();

  constructor(private readonly allowBlocking: (mayBlock: boolean) => Promise<void>) {}

  get count(): number {
    return this.#wishes.size;
  }

  /** Whether its one volume may be keeping the worker in a call. */
  get mayBlock(): boolean {
    return this.#blocking !== 'forbidden';
  }

  get isStuck(): boolean {
    return this.#blocking === 'stuck';
  }

  /** The newcomer counts at once. Resolves to undefined if the worker turns out to be stuck. */
  async admit(mayEverBlock: boolean): Promise<Tenant | undefined> {
    const change = (update: () => unknown) => {
      update();
      this.#allowIfAlone();
    };
    const tenant: Tenant = {
      wishToBlock: () => change(() => this.#wishes.has(tenant) && this.#wishes.set(tenant, mayEverBlock)),
      leave: () => change(() => this.#wishes.delete(tenant)),
    };
    this.#wishes.set(tenant, false);
    if (this.#blocking === 'allowed') this.#ended = this.#endBlocking();
    await this.#ended;
    if (!this.isStuck) return tenant;
    tenant.leave();
    return undefined;
  }

  async #endBlocking(): Promise<void> {
    this.#blocking = 'ending';
    const settle = () => {
      this.#blocking = 'forbidden';
      this.#allowIfAlone();
    };
    await withDeadline(this.allowBlocking(false).then(settle, settle), PATIENCE_MS, () => new Error('stuck')).catch(
      () => {
        if (this.#blocking === 'ending') this.#blocking = 'stuck';
      },
    );
  }

  #allowIfAlone(): void {
    if (this.#blocking !== 'forbidden' || this.count !== 1 || !this.#wishes.values().next().value) return;
    this.#blocking = 'allowed';
    // It fails only if the worker has ended.
    this.allowBlocking(true).catch(() => {});
  }
}
