/* Preloaded, this makes the file system refuse what a mounted bucket may: to rename a folder,
   and to lock a file. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <sys/stat.h>

static int refuse(int number) {
  errno = number;
  return -1;
}

int rename(const char *from, const char *to) {
  int (*real)(const char *, const char *) = dlsym(RTLD_NEXT, "rename");
  struct stat found;
  return !stat(from, &found) && S_ISDIR(found.st_mode) ? refuse(EOPNOTSUPP) : real(from, to);
}

int flock(int file, int operation) { return refuse(ENOLCK); }

int fcntl(int file, int command, ...) {
  int (*real)(int, int, ...) = dlsym(RTLD_NEXT, "fcntl");
  va_list rest;
  va_start(rest, command);
  void *argument = va_arg(rest, void *);
  va_end(rest);
  int is_lock = command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK ||
                command == F_OFD_SETLKW;
  return is_lock ? refuse(ENOLCK) : real(file, command, argument);
}

int fcntl64(int file, int command, ...) __attribute__((alias("fcntl")));
