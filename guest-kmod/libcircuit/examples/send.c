// SPDX-License-Identifier: MIT
// circuit-send HOST PORT: sends standard input over TCP, reading it straight into the ring.
#include <err.h>
#include <errno.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <circuit/circuit.h>

static int connect_to(const char* host, const char* port) {
    const struct addrinfo hints = {.ai_socktype = SOCK_STREAM};
    struct addrinfo* found = NULL;
    const int error = getaddrinfo(host, port, &hints, &found);
    if (error != 0) errx(EXIT_FAILURE, "%s: %s", host, gai_strerror(error));
    const int connection = socket(found->ai_family, found->ai_socktype, 0);
    if (connection < 0 || connect(connection, found->ai_addr, found->ai_addrlen) < 0) {
        err(EXIT_FAILURE, "connect");
    }
    freeaddrinfo(found);
    return connection;
}

static size_t read_input(void* to, size_t most) {
    const ssize_t count = read(STDIN_FILENO, to, most);
    if (count < 0) err(EXIT_FAILURE, "read");
    return count;
}

static int send_in_place(struct circuit_mapping* mapping) {
    for (;;) {
        void* room = NULL;
        size_t length = 0;
        int result = circuit_reserve(mapping, 1, &room, &length);
        if (result == -EAGAIN) {
            result = circuit_wait(mapping, POLLOUT, -1);
        } else if (result == 0) {
            length = read_input(room, length);
            if (length == 0) return 0;
            result = circuit_commit(mapping, length);
        }
        if (result < 0) return result;
    }
}

static int send_copies(int connection) {
    static char buffer[1 << 17];
    for (size_t length; (length = read_input(buffer, sizeof(buffer))) > 0;) {
        if (send(connection, buffer, length, MSG_NOSIGNAL) < 0) return -errno;
    }
    return 0;
}

int main(int count, char** words) {
    if (count != 3) errx(2, "usage: circuit-send HOST PORT");
    const int connection = connect_to(words[1], words[2]);
    struct circuit_mapping* mapping = NULL;
    int result = circuit_map(connection, &mapping);
    if (result < 0) warnx("using ordinary calls: %s", strerror(-result));
    result = mapping != NULL ? send_in_place(mapping) : send_copies(connection);
    circuit_unmap(mapping);
    if (result < 0) errx(EXIT_FAILURE, "cannot send: %s", strerror(-result));
    return EXIT_SUCCESS;
}
