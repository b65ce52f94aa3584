"""Datagrams keep their boundaries, however they are sent and received."""
import errno
import select
import socket

from harness import linux
from harness.case import Case, Datagrams
from harness.checks import (MIB, QUIET, controls, equal, fails, lasting, number, pattern, quiet,
                            set_option, set_timeout, state, wait)

SO_RCVBUFFORCE = 33


class _Sent(Datagrams):
    """The server sends PAYLOADS when it is told to."""

    def server(self, sock, peer):
        self.hear()
        for payload in self.PAYLOADS:
            equal(sock.sendto(payload, peer), len(payload))


class _Received(Datagrams):
    def server(self, sock, peer):
        for payload in self.PAYLOADS:
            equal(sock.recv(65536), payload)


class EverySizeArrivesWhole(Datagrams):
    def sizes(self):
        return [0, 1, 7, 8, 9, 1452, 1472, 1473, 2048, 4095, 4096, 8193, 32768, 65507,
                self.pick(65506, 65527)]

    def client(self, sock, peer):
        for size in self.sizes():
            equal(sock.sendto(pattern(size, size), peer), size)
            equal(sock.recv(65536), pattern(size, size))
        fails(errno.EMSGSIZE, sock.sendto, bytes(self.pick(65508, 65528)), peer)

    def server(self, sock, peer):
        for size in self.sizes():
            equal(sock.sendto(sock.recv(65536), peer), size)


class FirstDatagramsMayBeLargeAndMany(Case):
    proofs = ("flows", "datagrams")
    PAYLOADS = [pattern(65507), *(pattern(100, index) for index in range(10))]

    def client(self):
        sock, address = self.udp(), self.announced()
        for payload in self.PAYLOADS:
            sock.sendto(payload, address)

    def server(self):
        sock = self.udp()
        # Reassembled from Ethernet's fragments, the first alone can fill the default buffer.
        set_option(sock, SO_RCVBUFFORCE, MIB)
        self.bound(sock)
        for payload in self.PAYLOADS:
            equal(sock.recv(65536), payload)


class BurstArrivesInOrder(_Sent):
    PAYLOADS = [pattern(30 * index, index) for index in range(32)]

    def client(self, sock, peer):
        self.tell()
        equal([sock.recv(2000) for _ in self.PAYLOADS], self.PAYLOADS)


class EmptyDatagramIsReadable(_Sent):
    PAYLOADS = [b""]

    def client(self, sock, peer):
        self.tell()
        wait(sock, "IN")
        data, source = sock.recvfrom(100)
        equal((data, source[:2], state(sock)), (b"", peer, "OUT"))


class ShortBufferTruncatesAndSaysSo(_Sent):
    PAYLOADS = [pattern(100), pattern(200), b"next"]

    def client(self, sock, peer):
        self.tell()
        equal(sock.recvmsg(10)[:3], (pattern(10), [], socket.MSG_TRUNC))
        equal(sock.recv_into(bytearray(10), 10, socket.MSG_TRUNC), 200)
        equal(sock.recvmsg(4)[:3], (b"next", [], 0))


class PeekAndCountShowTheFirstDatagram(_Sent):
    PAYLOADS = [b"first", b"and second"]

    def client(self, sock, peer):
        self.tell()
        for payload in self.PAYLOADS:
            equal(sock.recv(3, socket.MSG_PEEK), payload[:3])
            equal(linux.ioctl(sock, linux.SIOCINQ), len(payload))
            equal(sock.recv(100, socket.MSG_WAITALL), payload)


class EmptySocketFailsOrTimesOut(_Sent):
    PAYLOADS = [b"at last"]

    def client(self, sock, peer):
        fails(errno.EAGAIN, sock.recv, 1, socket.MSG_DONTWAIT)
        set_timeout(sock, socket.SO_RCVTIMEO, QUIET)
        with lasting(QUIET):
            fails(errno.EAGAIN, sock.recv, 1)
        self.tell()
        wait(sock, "IN")
        equal(sock.recv(100), b"at last")


class EdgeTriggerFiresForEachDatagram(Datagrams):
    def client(self, sock, peer):
        poller = self.keep(select.epoll())
        poller.register(sock, select.EPOLLIN | select.EPOLLET)
        for _ in range(2):
            equal(poller.poll(QUIET), [])
            self.tell()
            equal(poller.poll(), [(sock.fileno(), select.EPOLLIN)])

    def server(self, sock, peer):
        for _ in range(2):
            self.hear()
            sock.sendto(b"x", peer)


class ManyAreReceivedInOneCall(_Sent):
    PAYLOADS = [b"one", b"", pattern(1400), b"four"]

    def client(self, sock, peer):
        self.tell()
        wanted = [(payload, linux.sockaddr(*peer)) for payload in self.PAYLOADS]
        equal(linux.recvmmsg(sock, 3, 2000), wanted[:3])
        equal(linux.recvmmsg(sock, 3, 2000, linux.MSG_WAITFORONE), wanted[3:])


class ManyAreSentInOneCall(_Received):
    PAYLOADS = [b"one", b"", pattern(3000), b"four"]

    def client(self, sock, peer):
        equal(linux.sendmmsg(sock, self.PAYLOADS, peer), [3, 0, 3000, 4])


class GatheredAndCorkedPartsFormOneDatagram(_Received):
    PAYLOADS = [b"gathered", b"more to come", b"corked"]

    def client(self, sock, peer):
        sock.sendmsg([b"gath", b"", b"ered"], [], 0, peer)
        sock.connect(peer)
        sock.send(b"more ", socket.MSG_MORE)
        sock.send(b"to come")
        sock.setsockopt(socket.IPPROTO_UDP, linux.UDP_CORK, 1)
        sock.send(b"cor")
        sock.send(b"ked")
        sock.setsockopt(socket.IPPROTO_UDP, linux.UDP_CORK, 0)


class SegmentedSendArrivesAsDatagrams(_Received):
    PAYLOADS = [pattern(1200), pattern(1200, 1200), pattern(100, 2400), b"ab", b"cd", b"e"]

    def client(self, sock, peer):
        sock.setsockopt(socket.IPPROTO_UDP, linux.UDP_SEGMENT, 1200)
        equal(sock.sendto(pattern(2500), peer), 2500)
        size = (socket.IPPROTO_UDP, linux.UDP_SEGMENT, (2).to_bytes(2, "little"))
        equal(sock.sendmsg([b"abcde"], [size], 0, peer), 5)


class CoalescedReceiveNamesTheSegmentSize(Datagrams):
    def client(self, sock, peer):
        sock.setsockopt(socket.IPPROTO_UDP, linux.UDP_GRO, 1)
        self.tell()
        segments = []
        # Linux may coalesce any run of them, or none.
        while len(segments) < 11:
            data, ancillary, _, _ = sock.recvmsg(65536, 64)
            size = number(controls(ancillary).get((socket.IPPROTO_UDP, linux.UDP_GRO), b""))
            size = size or len(data)
            segments += [data[start:start + size] for start in range(0, len(data), size)]
        equal(segments, [pattern(12300)[start:start + 1200] for start in range(0, 12300, 1200)])
        quiet(sock, "IN")

    def server(self, sock, peer):
        self.hear()
        sock.setsockopt(socket.IPPROTO_UDP, linux.UDP_SEGMENT, 1200)
        sock.sendto(pattern(12300), peer)
