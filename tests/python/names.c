// Stands in for mDNS: the system knows bench.local, and never answers about silent.local.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
                struct addrinfo **found) {
    typeof(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    while (name && !strcmp(name, "silent.local")) pause();
    return real(name && !strcmp(name, "bench.local") ? "127.0.0.1" : name, port, hints, found);
}
