/* Preloaded into a server, this stands in for the kernel's i2c-dev. /dev/i2c-N becomes the file
 * $I2C_DEV/i2c-N, which gets a line for each write. Only address 0x46 answers. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { I2C_SLAVE = 0x0703, I2C_FUNCS = 0x0705, I2C_SLAVE_FORCE = 0x0706, DESCRIPTORS = 1024 };

/* The address selected on each descriptor, or 0 if it is no bus. */
static unsigned long selected[DESCRIPTORS];

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    char file[4096];
    if (strncmp(path, "/dev/i2c-", 9) == 0) {
        snprintf(file, sizeof file, "%s/%s", getenv("I2C_DEV"), path + 5);
        return syscall(SYS_openat, AT_FDCWD, file, flags | O_APPEND);
    }
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

int ioctl(int fd, unsigned long request, unsigned long argument) {
    if (request == I2C_FUNCS) {
        *(unsigned long *)argument = 1;
    } else if (request == I2C_SLAVE || request == I2C_SLAVE_FORCE) {
        selected[fd] = argument;
    } else {
        return syscall(SYS_ioctl, fd, request, argument);
    }
    return 0;
}

static int is_bus(int fd) { return fd >= 0 && fd < DESCRIPTORS && selected[fd]; }

static ssize_t acknowledge(int fd, size_t length) {
    errno = EREMOTEIO;
    return selected[fd] == 0x46 ? (ssize_t)length : -1;
}

ssize_t write(int fd, const void *bytes, size_t length) {
    if (!is_bus(fd)) return syscall(SYS_write, fd, bytes, length);
    char line[128];
    int end = sprintf(line, "%02lx ", selected[fd]);
    for (size_t i = 0; i < length; i++) end += sprintf(line + end, "%02x", ((unsigned char *)bytes)[i]);
    line[end++] = '\n';
    syscall(SYS_write, fd, line, end);
    return acknowledge(fd, length);
}

ssize_t read(int fd, void *bytes, size_t length) {
    if (!is_bus(fd)) return syscall(SYS_read, fd, bytes, length);
    memset(bytes, 0x03, length);
    return acknowledge(fd, length);
}
