"""Urgent data."""
import errno
import fcntl
import os
import signal
import socket

from harness import linux
from harness.case import Stream
from harness.checks import (KIB, arrived, catching, equal, expect, fails, pattern, read_to_end,
                            set_option, state, wait)


def _at_mark(sock):
    return linux.ioctl(sock, linux.SIOCATMARK)


class _Marked(Stream):
    def receive_all(self, sock):
        self.tell()
        wait(sock, "RDHUP")

    def server(self, sock):
        self.hear()
        sock.sendall(b"before!", socket.MSG_OOB)
        sock.sendall(b"after")
        sock.shutdown(socket.SHUT_WR)


class UrgentByteIsReadApartAndOnce(_Marked):
    def client(self, sock):
        fails(errno.EINVAL, sock.recv, 1, socket.MSG_OOB)
        self.receive_all(sock)
        equal(state(sock), "IN PRI OUT RDHUP")
        equal(sock.recv(9, socket.MSG_OOB | socket.MSG_PEEK), b"!")
        equal(sock.recvmsg(9, 0, socket.MSG_OOB)[:3], (b"!", [], socket.MSG_OOB))
        fails(errno.EINVAL, sock.recv, 1, socket.MSG_OOB)
        equal(state(sock), "IN OUT RDHUP")
        equal(read_to_end(sock), b"beforeafter")


class ReadsStopAtTheMarkAndThenSkipIt(_Marked):
    def client(self, sock):
        self.receive_all(sock)
        equal((_at_mark(sock), linux.ioctl(sock, linux.SIOCINQ)), (0, 6))
        equal(sock.recv(100, socket.MSG_WAITALL), b"before")
        equal(_at_mark(sock), 1)
        equal(sock.recv(100), b"after")
        equal(_at_mark(sock), 0)
        fails(errno.EINVAL, sock.recv, 1, socket.MSG_OOB)


class InlineUrgentByteStaysInTheStream(_Marked):
    def client(self, sock):
        set_option(sock, socket.SO_OOBINLINE)
        self.receive_all(sock)
        fails(errno.EINVAL, sock.recv, 1, socket.MSG_OOB)
        equal(linux.ioctl(sock, linux.SIOCINQ), 12)
        equal([sock.recv(100), _at_mark(sock), sock.recv(100)], [b"before", 1, b"!after"])


class OwnerIsSentSigurg(_Marked):
    def client(self, sock):
        with catching(signal.SIGURG) as caught:
            fcntl.fcntl(sock, fcntl.F_SETOWN, os.getpid())
            self.tell()
            assert caught()
        wait(sock, "PRI")
        equal(sock.recv(1, socket.MSG_OOB), b"!")
        expect(sock, b"before")


class LoneUrgentByteIsNotOrdinaryInput(Stream):
    def client(self, sock):
        wait(sock, "PRI")
        equal((state(sock), _at_mark(sock)), ("PRI OUT", 1))
        equal(sock.recv(1, socket.MSG_OOB), b"!")
        sock.sendall(b"seen")

    def server(self, sock):
        equal(sock.send(b"!", socket.MSG_OOB), 1)
        expect(sock, b"seen")


class LaterUrgentByteMakesTheEarlierOrdinary(Stream):
    def client(self, sock):
        wait(sock, "PRI")
        self.tell()
        wait(sock, "RDHUP")
        equal(sock.recv(1, socket.MSG_OOB), b"2")
        equal(read_to_end(sock), b"a1b")

    def server(self, sock):
        sock.sendall(b"a1", socket.MSG_OOB)
        self.hear()
        sock.sendall(b"b2", socket.MSG_OOB)
        sock.shutdown(socket.SHUT_WR)


class UrgentByteIsReadAheadOfUnreadBytes(Stream):
    def client(self, sock):
        arrived(sock, 32 * KIB)
        wait(sock, "PRI")
        equal((sock.recv(1, socket.MSG_OOB), _at_mark(sock)), (b"!", 0))
        expect(sock, pattern(32 * KIB))
        equal(_at_mark(sock), 1)

    def server(self, sock):
        sock.sendall(pattern(32 * KIB))
        sock.sendall(b"!", socket.MSG_OOB)
