// Has a successor send itself $HANDOVER_SIGNAL in place of the message $HANDOVER_MESSAGE.
if (require('node:worker_threads').isMainThread) {
  import('#dist/src/service/handover/link.js').then(({ Link }) => {
    const { send } = Link.prototype;
    Link.prototype.send = function (kind, message) {
      if (kind === process.env.HANDOVER_MESSAGE) process.kill(process.pid, process.env.HANDOVER_SIGNAL);
      return send.call(this, kind, message);
    };
  });
}
