/** What lets a client that reconnects know whether it may go on. Every release must compute it alike. */
import { createHash } from 'node:crypto';
import { type ExportIdentity, IDENTITY_PART_BYTES } from '../../gateway/nbd/identity-info.js';
import { bootId } from '../../native/boot-id.js';
import { poolBehind } from '../sources/source.js';
import type { OpenVolume } from './open-volume.js';

function digest(...parts: (string | undefined)[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest().toString('hex', 0, IDENTITY_PART_BYTES);
}

type Described = Pick<OpenVolume, 'identity' | 'label' | 'facts' | 'plan'>;

export function exportIdentity({ identity, label, facts, plan }: Described, boot = bootId()): ExportIdentity {
  const backend = poolBehind(plan.source)?.backend;
  // Ceph, LVM and ZFS give unique ids. A file has the same inode in a snapshot of its filesystem, though.
  // And one volume can be behind several prefixes.
  const place = plan.source.kind === 'derived' || identity === undefined || backend === 'dir' ? label : undefined;
  // The numbers of a bare block device mean nothing after a reboot, or on another host.
  const numbering = identity?.startsWith('device:') ? boot : undefined;
  // Writes that the kernel has taken outlive this process and its workers, but not that kernel.
  const isInKernelCache = backend !== undefined && backend !== 'rbd' && !facts.readOnly;
  return {
    volume: digest(identity, place, numbering),
    epoch: digest(facts.epoch, isInKernelCache ? boot : undefined),
  };
}
