/** A guest that stays up and runs commands, so that servers and faults can stay on the host, where they are cheap. */
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { freePort, listenOnAnyPort } from '../../../scripts/lib/ports.js';
import { attempt, ROOT } from '../../../scripts/lib/run.js';
import { defer } from '../../support/scratch.js';

const SHELL_ADDRESS = '10.0.2.100';
const COMMAND_TIMEOUT_MS = 900_000;

const SHELL = `
. test/clients/kernel/guest-functions.sh
exec 3<>/dev/tcp/${SHELL_ADDRESS}/23
while IFS= read -r -d '' command <&3; do
  (set -euo pipefail; eval "$command") >/run/reply 2>&1 3>&-
  status=$?
  printf '%s %s\\n' "$status" "$(base64 -w0 /run/reply)" >&3
  rm /run/reply
done`;

/** Boots a guest. Each of its `doors` is a port on the host's loopback, which it knows as the NBD port of an address. */
export async function bootGuest(t, doorCount, env = {}) {
  const server = await listenOnAnyPort();
  defer(t, () => server.close());
  const doors = [];
  while (doors.length < doorCount) doors.push({ address: `10.0.2.${101 + doors.length}`, port: await freePort() });
  const forwards = [
    `${SHELL_ADDRESS}:23=${server.address().port}`,
    ...doors.map(({ address, port }) => `${address}:10809=${port}`),
  ];
  const ended = attempt('bash', [join(ROOT, 'scripts/guest.sh'), SHELL], {
    cwd: ROOT,
    env: { GUEST_FORWARDS: forwards.join(' '), ...env },
    timeout: 0,
  });
  const died = ended.then(({ stdout, stderr }) =>
    Promise.reject(new Error(`the guest has ended:\n${stdout}${stderr}`)),
  );
  const [socket] = await Promise.race([once(server, 'connection'), died]);
  const replies = createInterface(socket)[Symbol.asyncIterator]();
  defer(t, () => {
    socket.destroy();
    return ended;
  });

  /** Resolves to the output of a bash command, and rejects if any part of it fails. */
  async function run(command) {
    socket.write(`${command}\0`);
    const timer = setTimeout(() => socket.end(), COMMAND_TIMEOUT_MS);
    const { value = '124 ' } = await Promise.race([replies.next(), died]).finally(() => clearTimeout(timer));
    const [status, encoded] = value.split(' ');
    const output = Buffer.from(encoded, 'base64').toString().trim();
    if (status !== '0') throw new Error(`in the guest, \`${command}\` ended with ${status}:\n${output}`);
    return output;
  }
  return { doors, run };
}
