// Preloaded into a server, it holds up every sync for as long as the file HUNG_WHILE exists.
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int file) {
    while (access(getenv("HUNG_WHILE"), F_OK) == 0) usleep(1000);
    return syscall(SYS_fsync, file);
}

int fdatasync(int file) { return fsync(file); }
