/* Preloaded into a server, this stands in for the kernel's i2c-dev and for sysfs. In $I2C_DEV:
 *
 *   i2c-N          is /dev/i2c-N, and gets a line for each write and each I2C_RDWR. Only 0x46 and
 *                  0x50 to 0x57 answer, and nothing does once the file has been moved away
 *   i2c-N.retries  has what I2C_RETRIES set. Without it there are 3, as on a Pi 5
 *   sys/           is /sys
 *   smbus          if it exists, the adapters have no plain I2C
 *   rival          if it exists, every write loses arbitration
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/i2c-dev.h>
#include <linux/i2c.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { DESCRIPTORS = 1024 };

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))
/* A path in $I2C_DEV, which lasts as long as the caller's block. */
#define OURS(...) ours((char[PATH_MAX]){0}, __VA_ARGS__)
#define MOVED(path) (strncmp(path, "/sys", 4) == 0 ? OURS("%s", path + 1) : path)

static struct {
    int is_bus, number;
    unsigned long address;
} files[DESCRIPTORS];

static const char *ours(char *path, const char *format, ...) {
    int end = sprintf(path, "%s/", getenv("I2C_DEV"));
    va_list rest;
    va_start(rest, format);
    vsnprintf(path + end, PATH_MAX - end, format, rest);
    va_end(rest);
    return path;
}

static int exists(const char *name) { return access(OURS("%s", name), F_OK) == 0; }

static int is_bus(int fd) { return fd >= 0 && fd < DESCRIPTORS && files[fd].is_bus; }

int statx(int folder, const char *path, int flags, unsigned mask, struct statx *found) {
    /* Rust passes a null path to learn whether the call exists. */
    const char *volatile given = path;
    return syscall(SYS_statx, folder, given ? MOVED(given) : given, flags, mask, found);
}

DIR *opendir(const char *path) { return REAL(opendir)(MOVED(path)); }

ssize_t readlink(const char *path, char *target, size_t size) {
    return REAL(readlink)(MOVED(path), target, size);
}

char *realpath(const char *path, char *buffer) {
    char *found = REAL(realpath)(MOVED(path), buffer), root[PATH_MAX];
    if (found && strncmp(path, "/sys", 4) == 0 && REAL(realpath)(OURS("."), root)) {
        memmove(found, found + strlen(root), strlen(found) - strlen(root) + 1);
    }
    return found;
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int), number;
    va_end(rest);
    if (sscanf(path, "/dev/i2c-%d", &number) != 1) {
        return syscall(SYS_openat, AT_FDCWD, MOVED(path), flags, mode);
    }
    int fd = syscall(SYS_openat, AT_FDCWD, OURS("i2c-%d", number), flags | O_APPEND);
    if (fd >= 0) files[fd].is_bus = 1, files[fd].number = number, files[fd].address = 0;
    return fd;
}

int close(int fd) {
    if (is_bus(fd)) files[fd].is_bus = 0;
    return syscall(SYS_close, fd);
}

/* Some drivers of USB bridges report an unplugged one just as they do a NACK. */
static ssize_t acknowledge(int fd, unsigned long address, size_t length) {
    struct stat held, named;
    int is_plugged = fstat(fd, &held) == 0 && stat(OURS("i2c-%d", files[fd].number), &named) == 0 &&
                     held.st_ino == named.st_ino;
    errno = EREMOTEIO;
    return is_plugged && (address == 0x46 || (address & ~7) == 0x50) ? (ssize_t)length : -1;
}

/* Its line is such as `51 e0, 51 read 32`. Any other flag, such as one for a stop, is refused. */
static int transfer(int fd, const struct i2c_rdwr_ioctl_data *all) {
    for (unsigned n = 0; n < all->nmsgs; n++) {
        const struct i2c_msg *message = &all->msgs[n];
        if (message->flags & ~I2C_M_RD) return errno = EOPNOTSUPP, -1;
        dprintf(fd, "%s%02x ", n ? ", " : "", message->addr);
        if (message->flags & I2C_M_RD) {
            dprintf(fd, "read %d", message->len);
            memset(message->buf, message->addr, message->len);
        } else {
            for (int i = 0; i < message->len; i++) dprintf(fd, "%02x", message->buf[i]);
        }
    }
    dprintf(fd, "\n");
    return acknowledge(fd, all->msgs[0].addr, all->nmsgs);
}

int ioctl(int fd, unsigned long request, unsigned long argument) {
    if (!is_bus(fd)) return syscall(SYS_ioctl, fd, request, argument);
    if (request == I2C_RDWR) return transfer(fd, (struct i2c_rdwr_ioctl_data *)argument);
    if (request == I2C_FUNCS) {
        *(unsigned long *)argument = I2C_FUNC_SMBUS_BYTE_DATA | (exists("smbus") ? 0 : I2C_FUNC_I2C);
    } else if (request == I2C_SLAVE || request == I2C_SLAVE_FORCE) {
        files[fd].address = argument;
    } else if (request == I2C_RETRIES) {
        FILE *file = fopen(OURS("i2c-%d.retries", files[fd].number), "w");
        fprintf(file, "%d", (int)argument);
        fclose(file);
    } else {
        errno = ENOTTY;
        return -1;
    }
    return 0;
}

/* A mux channel tries again, and so does each bus above it for each of those tries. */
static int tries(int number) {
    char link[64], folder[PATH_MAX];
    sprintf(link, "/sys/bus/i2c/devices/i2c-%d", number);
    if (!realpath(link, folder)) strcpy(folder, link);
    int count = 1;
    for (char *bus = folder; (bus = strstr(bus, "/i2c-")); bus++) {
        int retries = 3;
        FILE *file = fopen(OURS("i2c-%d.retries", atoi(bus + 5)), "r");
        if (file) fscanf(file, "%d", &retries), fclose(file);
        count *= 1 + retries;
    }
    return count;
}

ssize_t write(int fd, const void *bytes, size_t length) {
    if (!is_bus(fd)) return syscall(SYS_write, fd, bytes, length);
    char line[128];
    int end = sprintf(line, "%02lx ", files[fd].address);
    for (size_t i = 0; i < length; i++) end += sprintf(line + end, "%02x", ((unsigned char *)bytes)[i]);
    line[end++] = '\n';
    int is_lost = exists("rival");
    for (int left = is_lost ? tries(files[fd].number) : 1; left; left--) syscall(SYS_write, fd, line, end);
    if (!is_lost) return acknowledge(fd, files[fd].address, length);
    errno = EAGAIN;
    return -1;
}

ssize_t read(int fd, void *bytes, size_t length) {
    if (!is_bus(fd)) return syscall(SYS_read, fd, bytes, length);
    memset(bytes, 0x03, length);
    return acknowledge(fd, files[fd].address, length);
}
