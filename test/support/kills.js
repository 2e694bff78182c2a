import { eventually } from '../../scripts/lib/run.js';
import { createImage } from './ceph.js';
import { serve } from './gateway.js';
import { NbdClient } from './nbd-client.js';
import { StampedLoad } from './stamped-load.js';

/**
 * Kills a gateway under load again and again, and checks after each restart that Ceph has every write that
 * was answered. Resolves to the writes answered, the restarts that had some to replay, and the times from each kill to the next answered write.
 */
export async function killUnderLoad(t, mode, rounds) {
  const image = await createImage(t, '32M');
  const load = new StampedLoad(4096);
  const recoveryMs = [];
  let killedAtMs;
  let replays = 0;
  for (let round = 0; ; round++) {
    const gateway = await serve(t, [`rbd:${image}`, '--cache-mode', mode, '--cache-size=8M']);
    const clients = [await NbdClient.open(t, gateway.socket), await NbdClient.open(t, gateway.socket)];
    await clients[0].write(31 << 20, Buffer.alloc(4096, round));
    await clients[0].flush();
    if (round > 0) recoveryMs.push(performance.now() - killedAtMs);
    await load.verify(clients[1], 'answered');
    replays += Number(/replayed [1-9]/.test(gateway.log));
    if (round === rounds) {
      await gateway.stop();
      return { answeredWrites: load.answeredWrites, recoveryMs, replays };
    }
    const goal = load.answeredWrites + 200 + ((round * 137) % 500);
    const running = load.run(clients);
    await Promise.race([running, eventually('some writes', () => load.answeredWrites > goal)]);
    killedAtMs = performance.now();
    await gateway.kill('SIGKILL');
    await running;
  }
}
