"""Giving up on a peer that runs. tests/xen/test_timers.py has the peer that does not."""
import errno
import socket
import time

from harness.case import Stream
from harness.checks import (KIB, answer, ask, equal, expect, fails, fill, lasting, option, pattern,
                            read, set_option, state, wait)


def set_user_timeout(sock, seconds):
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(seconds * 1000))


def send_for_ever(sock):
    while True:
        sock.send(bytes(64 * KIB))


class UserTimeoutEndsBlockedSend(Stream):
    symmetric = False

    def client(self, sock):
        ask(sock)
        set_user_timeout(sock, 1)
        with lasting(1):
            fails(errno.ETIMEDOUT, send_for_ever, sock)
        fails(errno.EPIPE, sock.send, b"x")
        self.tell()

    def server(self, sock):
        answer(sock)
        self.hear()


class LateUserTimeoutEndsHalfClosedConnection(Stream):
    symmetric = False

    def client(self, sock):
        equal(sock.recv(1), b"")
        fill(sock)
        set_user_timeout(sock, 0.5)
        wait(sock, "ERR")
        equal((option(sock, socket.SO_ERROR), state(sock)), (errno.ETIMEDOUT, "IN OUT HUP RDHUP"))
        self.tell()

    def server(self, sock):
        sock.shutdown(socket.SHUT_WR)
        self.hear()


class TimersSpareBytesThatThePeerHasRoomFor(Stream):
    symmetric = False

    def client(self, sock):
        set_user_timeout(sock, 2)
        set_option(sock, socket.SO_KEEPALIVE)
        for name in socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL:
            sock.setsockopt(socket.IPPROTO_TCP, name, 1)
        sock.sendall(pattern(20 * KIB))
        time.sleep(3.5)
        self.tell()
        ask(sock)

    def server(self, sock):
        self.hear()
        expect(sock, pattern(20 * KIB))
        answer(sock)


class UserTimeoutSparesReaderThatOnlyRests(Stream):
    symmetric = False
    slow = True
    extra_seconds = 20
    ROUNDS, BATCH = 8, 8192 * KIB

    def client(self, sock):
        set_user_timeout(sock, 3)
        sock.sendall(bytes(self.ROUNDS * self.BATCH))
        ask(sock)

    def server(self, sock):
        for _ in range(self.ROUNDS):
            time.sleep(0.75)
            equal(len(read(sock, self.BATCH)), self.BATCH)
        answer(sock)
