/*
 * Gives the calls that Blockgate makes through its FFI the rules of a kernel whose pages have PAGE bytes.
 * The FFI looks symbols up in libc itself, past any preloaded library, so `dlsym` is what this replaces.
 * Node's own calls keep the real page size.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static size_t whole_pages(size_t bytes) { return (bytes + PAGE - 1) / PAGE * PAGE; }

static int refuse(void) {
  errno = EINVAL;
  return -1;
}

static int large_getpagesize(void) { return PAGE; }

static void *large_mmap(void *hint, size_t bytes, int protection, int flags, int fd, off_t offset) {
  if (offset % PAGE || (flags & MAP_FIXED && (uintptr_t)hint % PAGE)) return (void *)(intptr_t)refuse();
  size_t asked_bytes = bytes;
  bytes = whole_pages(bytes);
  if (flags & MAP_FIXED) return mmap(hint, bytes, protection, flags, fd, offset);
  char *room = mmap(0, bytes + PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (room == MAP_FAILED) return room;
  char *start = (char *)whole_pages((uintptr_t)room);
  munmap(room, start - room);
  munmap(start + bytes, room + PAGE - start);
  if (mmap(start, bytes, protection, flags | MAP_FIXED, fd, offset) != MAP_FAILED) return start;
  munmap(start, bytes);
  if (fd < 0) return MAP_FAILED;
  // io_uring lets nobody choose the address. Unmapping a whole large page there would take the neighbours too,
  // so it gets an address that munmap refuses.
  do start = mmap(0, asked_bytes, protection, flags, fd, offset);
  while (start != MAP_FAILED && (uintptr_t)start % PAGE == 0);
  return start;
}

static int large_munmap(void *start, size_t bytes) {
  return (uintptr_t)start % PAGE ? refuse() : munmap(start, whole_pages(bytes));
}

static int large_mprotect(void *start, size_t bytes, int protection) {
  return (uintptr_t)start % PAGE ? refuse() : mprotect(start, whole_pages(bytes), protection);
}

static int large_madvise(void *start, size_t bytes, int advice) {
  return (uintptr_t)start % PAGE ? refuse() : madvise(start, whole_pages(bytes), advice);
}

/* One byte for each large page, which is resident if all of it that was asked about is. */
static int large_mincore(char *start, size_t bytes, unsigned char *resident) {
  if ((uintptr_t)start % PAGE) return refuse();
  for (size_t at = 0; at < bytes; at += PAGE) {
    unsigned char parts[PAGE / 4096];
    memset(parts, 1, sizeof parts);
    if (mincore(start + at, bytes - at < PAGE ? bytes - at : PAGE, parts)) return -1;
    resident[at / PAGE] = 1;
    for (size_t part = 0; part < sizeof parts; part++) resident[at / PAGE] &= parts[part];
  }
  return 0;
}

void *dlsym(void *library, const char *name) {
  if (!strcmp(name, "getpagesize")) return large_getpagesize;
  if (!strcmp(name, "mmap")) return large_mmap;
  if (!strcmp(name, "munmap")) return large_munmap;
  if (!strcmp(name, "mprotect")) return large_mprotect;
  if (!strcmp(name, "madvise")) return large_madvise;
  if (!strcmp(name, "mincore")) return large_mincore;
  void *(*real_dlsym)(void *, const char *) = dlvsym(RTLD_NEXT, "dlsym", "GLIBC_2.34");
  return real_dlsym(library, name);
}
