/** Test options for suites that need real parts. Without them a suite says so loudly, and in CI fails. */
export function needs(what, isAvailable) {
  if (isAvailable) return {};
  if (process.env.CI) throw new Error(`this suite needs ${what}`);
  console.error(`\n*** SKIPPED: this suite needs ${what} ***\n`);
  return { skip: `needs ${what}` };
}

export const needsRoot = () => needs('root', process.getuid() === 0);
export const needsCeph = () => needs('the Ceph cluster that `npm test` starts', process.env.BLOCKGATE_TEST_CEPH_CONF);
