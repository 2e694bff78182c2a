/** Test options for suites that need real parts. Without them a suite says so loudly, and in CI fails. */
import { appendFileSync, existsSync } from 'node:fs';
import { relative, resolve } from 'node:path';

/** `npm run test:quick` leaves out what needs root, Ceph or a guest, even where it could have them. */
export const isQuick = process.env.BLOCKGATE_TEST_QUICK !== undefined;
export const isRoot = process.getuid() === 0 && !isQuick;

export function needs(what, isAvailable, { isRequiredInCi = !isQuick } = {}) {
  if (isAvailable) return {};
  if (process.env.CI && isRequiredInCi) throw new Error(`this suite needs ${what}`);
  const list = process.env.BLOCKGATE_TEST_LEFT_OUT;
  if (list === undefined) console.error(`\n*** SKIPPED: this suite needs ${what} ***\n`);
  else appendFileSync(list, `${what}\t${relative('test', process.argv[1]).replace('.test.js', '')}\n`);
  return { skip: `needs ${what}` };
}

const isInstalled = (program) => process.env.PATH.split(':').some((folder) => existsSync(resolve(folder, program)));

/** For a test that needs neither root nor Ceph, and so may run on a host where nothing was installed for it. */
export function needsPrograms(...programs) {
  return Object.assign({}, ...programs.map((program) => needs(program, isInstalled(program))));
}

export const needsRoot = () => needs('root', isRoot);
export const needsCeph = () => needs('the Ceph cluster that `npm test` starts', process.env.BLOCKGATE_TEST_CEPH_CONF);
/** For a suite that would take up most of a quick run by itself. */
export const needsTime = () => needs('time, in a quick run', !isQuick);
