import { createHash } from 'node:crypto';
import type { OpenVolume } from './open-volume.js';

/** Equal for two connections only if they reach the same volume, and it has lost no answered write in between. */
export function exportIdentity({ identity, label, facts }: OpenVolume): string {
  return createHash('sha256')
    .update(JSON.stringify([identity ?? label, facts.epoch]))
    .digest('hex');
}
