/* Preloaded into a server, this adds a line to the file $DISK_TRACE for each change to the audit
 * log's files, and for each write to a wire log. It syncs nothing, and it fails the syncs of
 * $FAILING_FILE from number $FIRST_FAILURE to number $LAST_FAILURE. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { NAME = 4096 };

static void trace(const char *verb, const char *name, long offset, const void *bytes, size_t length) {
    char *line = malloc(NAME + 64 + 2 * length);
    int end = sprintf(line, "%s %s %ld ", verb, name, offset);
    for (size_t i = 0; i < 2 * length; i++)
        line[end++] = "0123456789abcdef"[((unsigned char *)bytes)[i / 2] >> (i % 2 ? 0 : 4) & 15];
    line[end++] = '\n';
    int file = open(getenv("DISK_TRACE"), O_WRONLY | O_APPEND | O_CREAT, 0600);
    syscall(SYS_write, file, line, end);
    close(file);
    free(line);
}

static const char *base_name(const char *path) {
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

static const char *name_of(int fd, char path[NAME]) {
    char link[64];
    sprintf(link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, path, NAME - 1);
    path[length < 0 ? 0 : length] = 0;
    return base_name(path);
}

static int is_log(const char *name) {
    return !strcmp(name, "audit.db") || !strcmp(name, "audit.db-wal") || !strcmp(name, "audit.db-journal");
}

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset) {
    char path[NAME];
    const char *name = name_of(fd, path);
    if (is_log(name)) trace("write", name, offset, bytes, length);
    return syscall(SYS_pwrite64, fd, bytes, length, offset);
}

ssize_t pwrite(int fd, const void *bytes, size_t length, off_t offset) {
    return pwrite64(fd, bytes, length, offset);
}

ssize_t write(int fd, const void *bytes, size_t length) {
    char path[NAME];
    const char *name = name_of(fd, path);
    if (strstr(name, ".wire")) trace("wire", name, 0, bytes, 0);
    return syscall(SYS_write, fd, bytes, length);
}

int ftruncate64(int fd, off64_t length) {
    char path[NAME];
    const char *name = name_of(fd, path);
    if (is_log(name)) trace("truncate", name, length, "", 0);
    return syscall(SYS_ftruncate, fd, length);
}

int ftruncate(int fd, off_t length) { return ftruncate64(fd, length); }

int unlink(const char *path) {
    if (is_log(base_name(path))) trace("delete", base_name(path), 0, "", 0);
    return syscall(SYS_unlinkat, AT_FDCWD, path, 0);
}

int fsync(int fd) {
    static _Atomic int syncs;
    char path[NAME];
    const char *name = name_of(fd, path);
    if (!is_log(name)) return 0;
    int number = strcmp(name, getenv("FAILING_FILE")) ? -1 : ++syncs;
    int fails = number >= atoi(getenv("FIRST_FAILURE")) && number <= atoi(getenv("LAST_FAILURE"));
    trace(fails ? "fail" : "sync", name, 0, "", 0);
    errno = EIO;
    return fails ? -1 : 0;
}

int fdatasync(int fd) { return fsync(fd); }
