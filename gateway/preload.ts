import { createRequire } from 'node:module';

const { require_module: canRequire } = process.features as { require_module?: boolean };
/** These releases print a warning when they require an ES module. */
const WARNING_RELEASES = /^(22\.12|23\.[0-4])\./;

/**
 * Loads a module and all that it imports, so that the `import()` which follows finds them. Loading is most of a start,
 * and takes two fifths less this way. It is for the start of a thread: no other import may be under way.
 */
export function preload(specifier: string, importerUrl: string): void {
  if (canRequire && !WARNING_RELEASES.test(process.versions.node)) createRequire(importerUrl)(specifier);
}
