/* Preloaded into a server, it makes each sync 10 ms slower, as a model of an SD card. */
#include <sys/syscall.h>
#include <unistd.h>

enum { DELAY_US = 10000 };

int fsync(int file) {
    usleep(DELAY_US);
    return syscall(SYS_fsync, file);
}

int fdatasync(int file) {
    usleep(DELAY_US);
    return syscall(SYS_fdatasync, file);
}
