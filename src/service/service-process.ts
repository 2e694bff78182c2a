/** `blockgate serve` as a process: steered by signals, and known to its service manager. */

import { log } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';
import { startLogging } from '../log/logging.js';
import { type Invocation, loadServiceConfig } from './config/service-config.js';
import { openDoor } from './handover/door.js';
import { Service } from './service.js';
import { stopSignal, untilAborted } from './signals.js';
import { inheritedListeners, notifyManager } from './systemd.js';

/** Serves until SIGINT or SIGTERM, or until another process has replaced this one. */
export async function runService(
  invocation: Invocation,
  file: string | undefined,
  manner: 'start' | 'replace',
): Promise<void> {
  startLogging(invocation.flags.logLevel ?? 'info');
  const stopping = stopSignal(['SIGINT', 'SIGTERM']);
  const inherited = inheritedListeners();
  const load = async () => {
    const config = await loadServiceConfig({ ...invocation, inherited }, file);
    return { ...config, logLevel: config.logLevel ?? 'info' };
  };
  let isReplaced = false;
  const starting =
    manner === 'start'
      ? load().then(Service.start)
      : import('./handover/take-over.js').then(({ startReplacing }) => startReplacing({ load, inherited, stopping }));
  // A signal that comes during the start is acted on after it.
  const onSignal = (name: NodeJS.Signals, act: (service: Service) => unknown) =>
    process.on(name, () =>
      starting.then(
        (service) => stopping.aborted || isReplaced || act(service),
        () => {},
      ),
    );
  onSignal('SIGUSR2', ({ gateway }) => gateway.volumes.takeOver());
  onSignal('SIGHUP', async (service) => {
    const failure = await service.reload(load).catch(messageOf);
    if (stopping.aborted || isReplaced) return;
    notifyManager('READY', failure ?? 'serving');
    if (failure === undefined) log.info('reloaded');
    else log.error(failure);
  });

  const service = await starting;
  const door = await openDoor(service, stopping);
  const replaced = door.replaced.then(() => {
    isReplaced = true;
  });
  notifyManager('READY', 'serving');
  log.info('ready');
  await Promise.race([untilAborted(stopping), replaced]);
  await door.close();
  if (!isReplaced) {
    notifyManager('STOPPING', 'draining clients and flushing volumes');
    log.info('stopping');
  }
  await service.stop();
}
