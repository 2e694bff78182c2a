/** All that the ZFS driver asks of the host. Tests without ZFS replace it with a recording. */
import { zvolNameOf } from '../../../../native/volume-ioctls.js';
import { PinnedFile } from '../../../host/pinned-file.js';
import { Tools } from '../../tool.js';

export interface ZfsHost {
  run: Tools['run'];
  lines: Tools['lines'];
  hold(path: string): Promise<PinnedFile>;
  /** The dataset behind an open device, by the name that it has now. Rejects unless that is a zvol. */
  zvolNameOf(device: PinnedFile): Promise<string>;
  deviceFolder: string;
  /** How long a zvol's device may take to appear. */
  deviceTimeoutMs: number;
}

/** This host, working on the named zpool or on all. */
export function thisHost(zpool?: string): ZfsHost {
  const remedy = 'Check `zpool status` and `dmesg`';
  const { run, lines } = new Tools(zpool === undefined ? 'ZFS' : `the zpool ${zpool}`, { remedy });
  return {
    run,
    lines,
    hold: (path) => PinnedFile.open(path),
    zvolNameOf: ({ route }) => zvolNameOf(route),
    deviceFolder: '/dev',
    deviceTimeoutMs: 20_000,
  };
}
