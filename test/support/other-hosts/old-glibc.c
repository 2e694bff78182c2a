/* Hides from lookups in libc.so.6 every symbol that glibc has added to it, or moved into it, since 2.28. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>

void *dlsym(void *library, const char *name) {
  void *(*real_dlsym)(void *, const char *) = dlvsym(RTLD_NEXT, "dlsym", "GLIBC_2.34");
  if (library != dlopen("libc.so.6", RTLD_LAZY)) return real_dlsym(library, name);
  for (int minor = 29; minor < 60; minor++) {
    char version[16];
    snprintf(version, sizeof version, "GLIBC_2.%d", minor);
    if (dlvsym(library, name, version)) return real_dlsym(library, "a symbol that is newer than glibc 2.28");
  }
  return real_dlsym(library, name);
}
