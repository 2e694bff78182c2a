/** Environments in which a child process meets a host unlike this one. */
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

function preloading(source, ...flags) {
  const folder = mkdtempSync(join(tmpdir(), 'blockgate-host-'));
  process.once('exit', () => rmSync(folder, { recursive: true }));
  const library = join(folder, 'host.so');
  const path = join(import.meta.dirname, 'other-hosts', source);
  execFileSync('gcc', ['-shared', '-fPIC', '-O2', ...flags, '-o', library, path]);
  return { ...process.env, LD_PRELOAD: library };
}

/** mmap, munmap, mprotect, madvise and mincore round and refuse as with pages of `pageBytes`. */
export function withPageSize(pageBytes) {
  return preloading('large-pages.c', `-DPAGE=${pageBytes}`);
}

/** libc.so.6 has only the symbols that it had in glibc 2.28. */
export function withOldGlibc() {
  return preloading('old-glibc.c');
}
