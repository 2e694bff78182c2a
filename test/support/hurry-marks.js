// Preloaded into a gateway: for the marks and journals of its images, a minute passes in a second.
import { isMainThread } from 'node:worker_threads';

if (!isMainThread) {
  const { MarkedDevice } = await import('#dist/gateway/backends/rbd/marked-device.js');
  const { tick } = MarkedDevice.prototype;
  MarkedDevice.prototype.tick = function () {
    for (let count = 0; count < 60; count++) tick.call(this);
  };
}
