"""The ways to receive."""
import errno
import os
import socket

from harness import linux
from harness.case import Stream
from harness.checks import (KIB, QUIET, Background, arrived, controls, equal, expect, fails,
                            lasting, number, pattern, quiet, set_option, set_timeout, state, wait)


class _Fed(Stream):
    """The server sends as much more of the pattern as it is asked for. Zero ends the stream."""

    def feed(self, count):
        self.tell(count)

    def client(self, sock):
        self.receiver(sock)
        self.tell(None)

    def server(self, sock):
        sent = 0
        while (count := self.hear()) is not None:
            if count:
                sock.sendall(pattern(count, sent))
            else:
                sock.shutdown(socket.SHUT_WR)
            sent += count


class EmptySocketFailsWhenAskedNotToWait(_Fed):
    def receiver(self, sock):
        fails(errno.EAGAIN, sock.recv, 1, socket.MSG_DONTWAIT)
        fails(errno.EAGAIN, sock.recv, 1, socket.MSG_DONTWAIT | socket.MSG_PEEK)
        equal(os.read(sock.fileno(), 0), b"")
        self.feed(5)
        equal(sock.recv(100), pattern(5))


class ReceiveTimeoutFailsOrGivesWhatCame(_Fed):
    def receiver(self, sock):
        set_timeout(sock, socket.SO_RCVTIMEO, QUIET)
        with lasting(QUIET):
            fails(errno.EAGAIN, sock.recv, 1)
        self.feed(5)
        arrived(sock, 5)
        with lasting(QUIET):
            equal(sock.recv(100, socket.MSG_WAITALL), pattern(5))


class PeekLeavesTheBytes(_Fed):
    def receiver(self, sock):
        self.feed(10)
        equal(sock.recv(4, socket.MSG_PEEK), pattern(4))
        equal(sock.recv(2), pattern(2))
        equal(sock.recv(100, socket.MSG_PEEK), pattern(8, 2))
        equal(sock.recv(100), pattern(8, 2))


class WaitallSpansWritesAndStopsAtTheEnd(_Fed):
    def receiver(self, sock):
        receiving = Background(sock.recv, 200 * KIB, socket.MSG_WAITALL)
        self.feed(10)
        assert receiving.blocks()
        self.feed(200 * KIB)
        equal(receiving.result(), pattern(200 * KIB))
        self.feed(0)
        equal(sock.recv(100, socket.MSG_WAITALL), pattern(10, 200 * KIB))


class LargePeekWaitsForAll(_Fed):
    def receiver(self, sock):
        set_option(sock, socket.SO_RCVBUF, 200 * KIB)
        self.feed(128 * KIB)
        equal(sock.recv(128 * KIB, socket.MSG_PEEK | socket.MSG_WAITALL), pattern(128 * KIB))
        equal(linux.ioctl(sock, linux.SIOCINQ), 128 * KIB)
        expect(sock, pattern(128 * KIB))


class LowWaterMarkHoldsBackPoll(_Fed):
    def receiver(self, sock):
        set_option(sock, socket.SO_RCVLOWAT, 100)
        self.feed(99)
        arrived(sock, 99)
        quiet(sock, "IN")
        self.feed(1)
        wait(sock, "IN")
        equal(sock.recv(10), pattern(10))
        equal(state(sock), "OUT")
        set_option(sock, socket.SO_RCVLOWAT, 90)
        equal(state(sock), "IN OUT")


class LowWaterMarkHoldsBackReceiveUntilTheEnd(_Fed):
    def receiver(self, sock):
        set_option(sock, socket.SO_RCVLOWAT, 100)
        self.feed(50)
        receiving = Background(sock.recv, 1000)
        assert receiving.blocks()
        self.feed(100)
        equal(receiving.result(), pattern(150))
        self.feed(7)
        self.feed(0)
        wait(sock, "IN")
        equal(sock.recv(1000), pattern(7, 150))


class LargeLowWaterMarkIsMet(_Fed):
    def receiver(self, sock):
        set_option(sock, socket.SO_RCVLOWAT, 256 * KIB)
        self.feed(256 * KIB)
        wait(sock, "IN")
        # Linux may wake a reader early when its buffer is tight.
        equal(sock.recv(256 * KIB), pattern(256 * KIB))


class UnreadBytesAreCounted(_Fed):
    def receiver(self, sock):
        equal(linux.ioctl(sock, linux.SIOCINQ), 0)
        self.feed(40000)
        arrived(sock, 40000)
        expect(sock, pattern(1000))
        self.feed(0)
        wait(sock, "RDHUP")
        equal(linux.ioctl(sock, linux.SIOCINQ), 39000)


class InqMessageCountsWhatIsLeft(_Fed):
    def receiver(self, sock):
        sock.setsockopt(socket.IPPROTO_TCP, linux.TCP_INQ, 1)
        self.feed(100)
        arrived(sock, 100)
        data, ancillary, _, _ = sock.recvmsg(30, 64)
        equal(data, pattern(30))
        equal(number(controls(ancillary)[socket.IPPROTO_TCP, linux.TCP_INQ]), 70)


class TruncateDiscardsWithoutCopying(_Fed):
    def receiver(self, sock):
        self.feed(100)
        arrived(sock, 100)
        equal(linux.recv(sock, 60, socket.MSG_TRUNC), bytes(60))
        equal(sock.recv(100), pattern(40, 60))


class ScatteredBuffersFillInOrder(_Fed):
    def receiver(self, sock):
        self.feed(9010)
        arrived(sock, 9010)
        buffers = [bytearray(1), bytearray(0), bytearray(8999)]
        equal(sock.recvmsg_into(buffers), (9000, [], 0, None))
        equal(b"".join(buffers), pattern(9000))
        equal(linux.recvmmsg(sock, 2, 5), [(pattern(5, 9000), b""), (pattern(5, 9005), b"")])


class BadBufferLosesNothing(_Fed):
    def receiver(self, sock):
        self.feed(10)
        fails(errno.EFAULT, linux.call, "recv", sock, 8, 10, 0)
        expect(sock, pattern(10))


class SpliceHonoursNonblockingAndTheEnd(_Fed):
    def receiver(self, sock):
        outlet, inlet = (self.keep(open(end, mode, 0))
                         for end, mode in zip(os.pipe(), ("rb", "wb")))
        sock.setblocking(False)
        fails(errno.EAGAIN, os.splice, sock.fileno(), inlet.fileno(), 100)
        self.feed(10)
        self.feed(0)
        wait(sock, "RDHUP")
        equal([os.splice(sock.fileno(), inlet.fileno(), 6) for _ in range(3)], [6, 4, 0])
        equal(outlet.read(100), pattern(10))
