import { renameSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../../scripts/lib/run.js';
import { startBlockgate } from './gateway.js';
import { MIB, scratchFolder } from './scratch.js';

/** A scratch folder with a sparse NAME.img for each name. */
export function folderWithDisks(t, names, sizeBytes = 4 * MIB) {
  const folder = scratchFolder(t);
  for (const name of names) {
    writeFileSync(join(folder, `${name}.img`), '');
    truncateSync(join(folder, `${name}.img`), sizeBytes);
  }
  return folder;
}

function writeConfig(folder, config) {
  const path = join(folder, 'blockgate.yaml');
  const defaults = { socket: 'nbd.sock', listen: '127.0.0.1:0', http: '127.0.0.1:0' };
  writeFileSync(
    `${path}.new`,
    typeof config === 'string' ? config : JSON.stringify({ ...defaults, ...config }, null, 2),
  );
  renameSync(`${path}.new`, path);
  return path;
}

/** Runs `blockgate serve --config` on a socket and a free port. A configuration is an object, or the file's text. */
export async function serveConfig(t, folder, config, { args = [], ...options } = {}) {
  const running = await startBlockgate(t, ['serve', '--config', writeConfig(folder, config), ...args], options);
  return steerConfigured(running, folder);
}

/** Adds the ways to reach and reload it to a gateway that runs with the configuration in `folder`. */
export function steerConfigured(running, folder) {
  const socket = join(folder, 'nbd.sock');
  const port = Number(/listening on 127\.0\.0\.1:(\d+)/.exec(running.log)?.[1]);
  const http = /monitoring on http:\/\/([^"]+)/.exec(running.log)?.[1];
  return Object.assign(running, {
    socket,
    port,
    http,
    uri: (name = '') => `nbd+unix:///${encodeURIComponent(name)}?socket=${socket}`,
    /** Options for `net.connect` that come from another loopback address. */
    from: (localAddress) => ({ host: '127.0.0.1', port, localAddress }),
    fetch: (page, init) => fetch(`http://${http}${page}`, init),
    json: async (page) => (await running.fetch(page)).json(),
    /** Resolves to the message that the gateway logs about it. */
    reload(changed) {
      if (changed !== undefined) writeConfig(folder, changed);
      return hangUp(running);
    },
  });
}

/** Sends SIGHUP, and resolves to "reloaded" or to why not. */
export async function hangUp(running) {
  const from = running.log.length;
  running.child.kill('SIGHUP');
  const outcome = () => /"msg":("reload(?:ed| failed.*)")\}\n/.exec(running.log.slice(from));
  return JSON.parse((await eventually('the reload', outcome))[1]);
}
