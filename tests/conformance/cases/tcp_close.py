"""Shutting down, closing and resetting."""
import errno
import socket

from harness.case import Stream
from harness.checks import (KIB, Background, answer, arrived, ask, equal, expect, fails, fill,
                            lasting, option, pattern, read_to_end, reset, set_linger, set_option,
                            state, wait)


class _Reset(Stream):
    """The server answers, and resets the connection when told."""

    def server(self, sock):
        answer(sock)
        self.hear()
        reset(sock)


class CloseDeliversEverythingAndThenTheEnd(Stream):
    def client(self, sock):
        total = fill(sock)
        sock.close()
        self.tell(total)

    def server(self, sock):
        total = self.hear()
        equal(read_to_end(sock), pattern(total))
        equal((sock.recv(1), state(sock)), (b"", "IN OUT RDHUP"))


class HalfCloseLeavesTheOtherDirectionOpen(Stream):
    def client(self, sock):
        sock.sendall(b"request")
        sock.shutdown(socket.SHUT_WR)
        fails(errno.EPIPE, sock.send, b"more")
        equal(read_to_end(sock), pattern(200 * KIB))
        equal(state(sock), "IN OUT HUP RDHUP")

    def server(self, sock):
        equal(read_to_end(sock), b"request")
        equal(state(sock), "IN OUT RDHUP")
        sock.sendall(pattern(200 * KIB))
        sock.close()


class BothEndsShutDownAtOnce(Stream):
    symmetric = False

    def client(self, sock):
        sock.sendall(b"goodbye")
        sock.shutdown(socket.SHUT_WR)
        equal(read_to_end(sock), b"goodbye")
        equal((state(sock), option(sock, socket.SO_ERROR)), ("IN OUT HUP RDHUP", 0))

    server = client


class ReadShutdownEndsWaitingButNotDelivery(Stream):
    def client(self, sock):
        receiving = Background(sock.recv, 1)
        assert receiving.blocks()
        sock.shutdown(socket.SHUT_RD)
        equal((receiving.result(), state(sock)), (b"", "IN OUT RDHUP"))
        sock.sendall(b"question")
        arrived(sock, 6)
        equal(read_to_end(sock), b"answer")

    def server(self, sock):
        answer(sock)


class WriteShutdownWakesBlockedSenders(Stream):
    def client(self, sock):
        set_option(sock, socket.SO_SNDBUF, 32 * KIB)
        fill(sock)
        sending = Background(sock.sendall, bytes(8192 * KIB))
        assert sending.blocks()
        sock.shutdown(socket.SHUT_WR)
        fails(errno.EPIPE, sending.result)

    def server(self, sock):
        expect(sock, pattern(1))


class ZeroLingerResets(_Reset):
    def client(self, sock):
        ask(sock)
        self.tell()
        fails(errno.ECONNRESET, sock.recv, 1)
        equal(sock.recv(1), b"")
        fails(errno.EPIPE, sock.send, b"x")
        fails(errno.ENOTCONN, sock.getpeername)
        fails(errno.ENOTCONN, sock.shutdown, socket.SHUT_WR)


class ResetIsPendingUntilTakenOnce(_Reset):
    def client(self, sock):
        ask(sock)
        self.tell()
        wait(sock, "ERR")
        equal(option(sock, socket.SO_ERROR), errno.ECONNRESET)
        equal((option(sock, socket.SO_ERROR), state(sock)), (0, "IN OUT HUP RDHUP"))


class BytesBeforeResetAreStillRead(_Reset):
    def client(self, sock):
        sock.sendall(b"question")
        arrived(sock, 6)
        self.tell()
        wait(sock, "ERR")
        equal(sock.recv(100), b"answer")
        fails(errno.ECONNRESET, sock.recv, 1)


class ResetWakesBlockedSenders(_Reset):
    def client(self, sock):
        ask(sock)
        fill(sock)
        sending = Background(sock.sendall, bytes(8192 * KIB))
        assert sending.blocks()
        self.tell()
        fails(errno.ECONNRESET, sending.result)


class CloseWithUnreadBytesResets(Stream):
    def client(self, sock):
        sock.sendall(b"half read")
        fails(errno.ECONNRESET, sock.recv, 1)

    def server(self, sock):
        arrived(sock, 9)
        expect(sock, b"half")
        sock.close()


class WriteToClosedPeerSucceedsOnce(Stream):
    proofs = ("connections",)

    def client(self, sock):
        equal(sock.recv(1), b"")
        self.hear()
        equal(sock.send(b"too late"), 8)
        wait(sock, "ERR")
        fails(errno.EPIPE, sock.send, b"x")
        equal(sock.recv(1), b"")

    def server(self, sock):
        sock.close()
        self.tell()


class LingeringCloseWaitsForTheReader(Stream):
    def client(self, sock):
        total = fill(sock)
        set_linger(sock, 3600)
        closing = Background(sock.close)
        assert closing.blocks()
        self.tell(total)
        closing.result()

    def server(self, sock):
        total = self.hear()
        equal(read_to_end(sock), pattern(total))


class LingerRunsOutAndTheBytesStillArrive(LingeringCloseWaitsForTheReader):
    def client(self, sock):
        total = fill(sock)
        set_linger(sock, 1)
        with lasting(1):
            sock.close()
        self.tell(total)
