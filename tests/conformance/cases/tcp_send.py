"""The ways to send, and being pushed back."""
import errno
import os
import socket
import time

from harness import linux
from harness.case import Case, Stream
from harness.checks import (KIB, MIB, QUIET, Background, equal, expect, fails, fill, pattern, read,
                            read_to_end, set_option, set_timeout, until, wait)


class _Sunk(Stream):
    """The server reads the pattern once it is told how much of it to expect."""

    def server(self, sock):
        expect(sock, pattern(self.hear()))


class BulkCrossesBothWaysAtOnce(Stream):
    symmetric = False

    def client(self, sock):
        sending = Background(sock.sendall, pattern(2 * MIB))
        expect(sock, pattern(2 * MIB))
        sending.result()

    server = client


class BlockingSendTakesEverything(_Sunk):
    def client(self, sock):
        self.tell(MIB)
        equal(sock.send(pattern(MIB)), MIB)


class WritesOfEverySizeStayInOrder(_Sunk):
    def client(self, sock):
        sizes = [(1 << power) + step for power in range(17) for step in (-1, 0, 1)]
        self.tell(sum(sizes))
        for index, size in enumerate(sizes):
            equal(os.write(sock.fileno(), pattern(size, sum(sizes[:index]))), size)


class GatheredBuffersFormOneStream(_Sunk):
    def client(self, sock):
        self.tell(20300)
        equal(sock.sendmsg([pattern(1), b"", pattern(9999, 1)]), 10000)
        equal(os.writev(sock.fileno(), [pattern(5000, 10000), pattern(5000, 15000)]), 10000)
        equal(linux.sendmmsg(sock, [pattern(100, 20000), pattern(200, 20100)]), [100, 200])


class FullSocketIsWritableOnceThePeerReads(_Sunk):
    def client(self, sock):
        total = fill(sock)
        assert linux.ioctl(sock, linux.SIOCOUTQ) > 0
        assert linux.ioctl(sock, linux.SIOCOUTQNSD) > 0
        self.tell(total)
        wait(sock, "OUT")
        until(lambda: linux.ioctl(sock, linux.SIOCOUTQ) == 0)
        equal(linux.ioctl(sock, linux.SIOCOUTQNSD), 0)


class SendTimeoutGivesShortCountsAndThenFails(_Sunk):
    def client(self, sock):
        set_option(sock, socket.SO_SNDBUF, 32 * KIB)
        set_timeout(sock, socket.SO_SNDTIMEO, QUIET)
        counts = []

        def send_for_ever():
            while True:
                counts.append(sock.send(pattern(MIB + 1, sum(counts))))

        fails(errno.EAGAIN, send_for_ever)
        assert 0 < counts[-1] <= MIB, counts
        self.tell(sum(counts))


class SmallBuffersBoundTheBytesInFlight(Case):
    def client(self):
        sock = self.tcp()
        set_option(sock, socket.SO_SNDBUF, 16 * KIB)
        total = fill(self.connect(sock=sock))
        # Linux doubles both figures, and may overshoot by a segment of 64 KiB at each end.
        assert total <= 192 * KIB, f"{total} bytes were taken"
        self.tell(total)

    def server(self):
        listener = self.tcp()
        set_option(listener, socket.SO_RCVBUF, 16 * KIB)
        expect(self.accept(self.listen(listener)), pattern(self.hear()))


class UnsentLowWaterMarkBoundsTheQueue(_Sunk):
    def client(self, sock):
        set_option(sock, socket.SO_SNDBUF, 200 * KIB)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 16 * KIB)
        total = fill(sock)
        unsent = linux.ioctl(sock, linux.SIOCOUTQNSD)
        assert unsent <= (16 + 64) * KIB, f"{unsent} bytes are unsent"
        self.tell(total)


class CorkedBytesArriveOnceReleased(_Sunk):
    def client(self, sock):
        self.tell(30)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        equal(sock.send(pattern(10)), 10)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
        equal(sock.send(pattern(10, 10), socket.MSG_MORE), 10)
        equal(sock.send(pattern(10, 20)), 10)


class BadBufferSendsNothing(_Sunk):
    def client(self, sock):
        fails(errno.EFAULT, linux.call, "send", sock, 8, 100, 0)
        self.tell(10)
        sock.sendall(pattern(10))


class SendfileSendsPartOfFiles(_Sunk):
    def client(self, sock):
        file = self.keep(open(os.memfd_create("payload"), "wb", buffering=0))
        file.write(b"header" + pattern(300 * KIB) + b"trailer")
        self.tell(300 * KIB)
        sent = 0
        while sent < 300 * KIB:
            sent += os.sendfile(sock.fileno(), file.fileno(), 6 + sent, 300 * KIB - sent)
        equal(sent, 300 * KIB)


class SpliceEchoesThroughPipes(Stream):
    def client(self, sock):
        outlet, inlet = (self.keep(open(end, mode, 0)).fileno()
                         for end, mode in zip(os.pipe(), ("rb", "wb")))
        while count := os.splice(sock.fileno(), inlet, 64 * KIB):
            while count:
                count -= os.splice(outlet, sock.fileno(), count)
        sock.shutdown(socket.SHUT_WR)

    def server(self, sock):
        echo = Background(read_to_end, sock)
        sock.sendall(pattern(300 * KIB))
        sock.shutdown(socket.SHUT_WR)
        equal(echo.result(), pattern(300 * KIB))


class ZerocopySendsAreEachCompleted(_Sunk):
    def client(self, sock):
        set_option(sock, linux.SO_ZEROCOPY)
        parts = [pattern(20000, 20000 * index) for index in range(3)]
        self.tell(60000)
        for part in parts:
            equal(sock.send(part, linux.MSG_ZEROCOPY), 20000)
        completed = []
        while len(completed) < 3:
            wait(sock, "ERR")
            report = linux.queued_error(sock)
            equal((report.errno, report.origin), (0, linux.ORIGIN_ZEROCOPY))
            completed += range(report.info, report.data + 1)
        equal(sorted(completed), [0, 1, 2])
        fails(errno.EAGAIN, linux.queued_error, sock)


class SlowReaderGetsEveryByte(Stream):
    slow = True
    extra_seconds = 900

    def client(self, sock):
        for index in range(100):
            sock.sendall(pattern(MIB, index * MIB))
        sock.close()

    def server(self, sock):
        for index in range(100):
            equal(b"".join([read(sock, KIB) for _ in range(KIB)]), pattern(MIB, index * MIB))
            time.sleep(QUIET)
        equal(sock.recv(1), b"")
