import { Lease, type LeaseClock, type LeaseTerms } from '../../devices/lease.js';
import { reactor } from '../../io/reactor.js';
import { Lineage } from './lineage.js';
import { followDataPool } from './presence.js';
import type { RbdImage } from './rbd-image.js';

const clock: LeaseClock = {
  get nowMs() {
    return reactor.nowMs;
  },
  get wallMs() {
    return Date.now();
  },
  readClock: () => reactor.readClock(),
  yieldToNode: () => reactor.yieldToNode(),
};

/** A lease on the claim that `stakeClaim` makes, and on all else that the image's bytes depend on. */
export async function leaseOn(image: RbdImage, stakeClaim: () => Promise<Omit<LeaseTerms, 'clock'>>): Promise<Lease> {
  const lineage = await Lineage.of(image);
  const confirmDataPool = await followDataPool(image);
  const claim = await stakeClaim();
  const confirm = async () =>
    (await Promise.all([claim.confirm(), lineage.confirm(), confirmDataPool()])).find(Boolean);
  return new Lease({ termMs: claim.termMs, confirm, clock });
}
