import { run } from '../../scripts/lib/run.js';

/** Writes random blocks of many sizes on two connections, reads them back, and rejects if one differs. */
export function fioVerify(uri, extraArgs = []) {
  const load = [
    '--rw=randwrite',
    '--bsrange=512-256k',
    '--iodepth=16',
    '--numjobs=2',
    '--size=50%',
    '--offset_increment=50%',
  ];
  const verify = ['--verify=crc32c', '--verify_fatal=1', '--verify_state_save=0'];
  return run('fio', ['--name=verify', '--ioengine=nbd', `--uri=${uri}`, ...load, ...verify, ...extraArgs]);
}
