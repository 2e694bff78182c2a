/** All that the ZFS driver asks of the host. Tests without ZFS replace it with a recording. */
import { zvolNameOf } from '../../../native/volume-ioctls.js';
import { runTool, toolLines } from '../tool.js';

export interface ZfsHost {
  run: typeof runTool;
  lines: typeof toolLines;
  zvolNameOf: typeof zvolNameOf;
  deviceFolder: string;
  /** How long a zvol's device may take to appear. */
  deviceTimeoutMs: number;
}

export const THIS_HOST: ZfsHost = {
  run: runTool,
  lines: toolLines,
  zvolNameOf,
  deviceFolder: '/dev',
  deviceTimeoutMs: 20_000,
};
