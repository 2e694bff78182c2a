// Preloaded into a gateway: its caches write back only when they are asked to, and not when data grows old.
import { isMainThread } from 'node:worker_threads';

if (!isMainThread) {
  const { VolumeCache } = await import('#dist/cache/volume-cache.js');
  VolumeCache.prototype.tick = () => {};
}
