"""What comes with a datagram."""
import fcntl
import os
import signal
import socket
import struct
import time

from harness import linux
from harness.case import Datagrams
from harness.checks import (KIB, QUIET, catching, controls, equal, number, pattern, ready,
                            set_option, until)

IP, IPV6 = socket.IPPROTO_IP, socket.IPPROTO_IPV6


def _receive(sock):
    data, ancillary, _, _ = sock.recvmsg(2000, 256)
    return data, controls(ancillary)


class _Prompted(Datagrams):
    def server(self, sock, peer):
        self.hear()
        sock.sendto(b"datagram", peer)


class PacketInfoNamesTheDestinationAndSteersTheReply(Datagrams):
    def client(self, sock, peer):
        sock.setsockopt(*self.pick((IP, linux.IP_PKTINFO), (IPV6, socket.IPV6_RECVPKTINFO)), 1)
        self.tell()
        key = self.pick((IP, linux.IP_PKTINFO), (IPV6, socket.IPV6_PKTINFO))
        info = _receive(sock)[1][key]
        if self.ipv6:
            destination, interface = struct.unpack("16si", info)
        else:
            interface, own, destination = struct.unpack("i4s4s", info)
            equal(own, destination)
        equal(socket.inet_ntop(self.family, destination), self.local)
        assert socket.if_indextoname(interface) != "lo"
        sock.sendmsg([b"reply"], [(*key, info)], 0, peer)

    def server(self, sock, peer):
        self.hear()
        sock.sendto(b"request", peer)
        data, source = sock.recvfrom(100)
        equal((data, source[:2]), (b"reply", peer))


class TimestampLiesBetweenSendAndReceive(_Prompted):
    OPTION, UNIT = linux.SO_TIMESTAMP, 1e-6

    def client(self, sock, peer):
        set_option(sock, self.OPTION)
        before = time.time()
        self.tell()
        seconds, fraction = struct.unpack("ll", _receive(sock)[1][socket.SOL_SOCKET, self.OPTION])
        assert before <= seconds + fraction * self.UNIT <= time.time()


class NanosecondTimestampDoesToo(TimestampLiesBetweenSendAndReceive):
    OPTION, UNIT = linux.SO_TIMESTAMPNS, 1e-9


class TrafficClassAndHopLimitTravelWithEachDatagram(Datagrams):
    def names(self):
        return self.pick([(IP, socket.IP_TOS), (IP, socket.IP_TTL)],
                         [(IPV6, socket.IPV6_TCLASS), (IPV6, socket.IPV6_HOPLIMIT)])

    def client(self, sock, peer):
        self.hear()
        sock.setsockopt(*self.names()[0], 0x28)
        sock.setsockopt(*self.pick((IP, socket.IP_TTL), (IPV6, socket.IPV6_UNICAST_HOPS)), 33)
        sock.sendto(b"by option", peer)
        # The low bits are ECN, which QUIC sets for each datagram.
        sock.sendmsg([b"by message"], [(*name, struct.pack("i", value)) for name, value
                                       in zip(self.names(), (0x4A, 9))], 0, peer)

    def server(self, sock, peer):
        for name in self.pick([(IP, linux.IP_RECVTOS), (IP, linux.IP_RECVTTL)],
                              [(IPV6, socket.IPV6_RECVTCLASS), (IPV6, socket.IPV6_RECVHOPLIMIT)]):
            sock.setsockopt(*name, 1)
        self.tell()
        for wanted in ([0x28, 33], [0x4A, 9]):
            found = _receive(sock)[1]
            equal([number(found[name]) for name in self.names()], wanted)


class SigioAnnouncesDatagrams(_Prompted):
    def client(self, sock, peer):
        with catching(signal.SIGIO) as caught:
            fcntl.fcntl(sock, fcntl.F_SETOWN, os.getpid())
            fcntl.fcntl(sock, fcntl.F_SETFL, os.O_ASYNC)
            self.tell()
            assert caught()
        equal(sock.recv(100, socket.MSG_DONTWAIT), b"datagram")


class FullReceiveBufferDropsAndCounts(Datagrams):
    COUNT = 30

    def client(self, sock, peer):
        set_option(sock, socket.SO_RCVBUF, 4 * KIB)
        set_option(sock, linux.SO_RXQ_OVFL)
        self.tell()
        until(lambda: linux.dropped(sock))
        equal(sock.recv(2000), pattern(KIB))
        kept = 1
        while kept + linux.dropped(sock) < self.COUNT:
            if ready(sock, "IN", QUIET):
                equal(len(sock.recv(2000)), KIB)
                kept += 1
        self.tell()
        data, found = _receive(sock)
        equal((data, number(found[socket.SOL_SOCKET, linux.SO_RXQ_OVFL])),
              (b"after", self.COUNT - kept))

    def server(self, sock, peer):
        self.hear()
        for index in range(self.COUNT):
            equal(sock.sendto(pattern(KIB, index), peer), KIB)
        self.hear()
        sock.sendto(b"after", peer)
