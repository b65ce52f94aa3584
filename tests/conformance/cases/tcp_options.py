"""What a program can set on a connection, and ask about it."""
import socket

from harness import linux
from harness.case import Stream
from harness.checks import (KIB, answer, ask, equal, expect, option, pattern, set_option, until,
                            wait)


class _Answered(Stream):
    def server(self, sock):
        answer(sock)


class OptionsReadBackAsSet(_Answered):
    def client(self, sock):
        for level, name, value in [
                (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
                (socket.SOL_SOCKET, socket.SO_RCVLOWAT, 2),
                (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
                (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 70),
                (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 7),
                (socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 3),
                (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 90000),
                (socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1),
                self.pick((socket.IPPROTO_IP, socket.IP_TOS, 0x28),
                          (socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 0x28)),
                self.pick((socket.IPPROTO_IP, socket.IP_TTL, 33),
                          (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 33))]:
            sock.setsockopt(level, name, value)
            equal((name, sock.getsockopt(level, name)), (name, value))
        ask(sock)


class BufferSizesAreDoubled(_Answered):
    def client(self, sock):
        for name in (socket.SO_SNDBUF, socket.SO_RCVBUF):
            assert option(sock, name) >= 16 * KIB
            set_option(sock, name, 40000)
            equal(option(sock, name), 80000)
        ask(sock)


class SmallestBuffersStillCarryEverything(Stream):
    def client(self, sock):
        set_option(sock, socket.SO_SNDBUF, 1)
        sock.sendall(pattern(16 * KIB))

    def server(self, sock):
        set_option(sock, socket.SO_RCVBUF, 1)
        expect(sock, pattern(16 * KIB))


class SocketSaysThatItIsTcp(_Answered):
    def client(self, sock):
        equal([option(sock, name) for name in (socket.SO_DOMAIN, socket.SO_TYPE,
                                               socket.SO_PROTOCOL)],
              [self.family, socket.SOCK_STREAM, socket.IPPROTO_TCP])
        assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) >= 536
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
        equal(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 5), b"reno\0")
        ask(sock)


class InfoCountsTheBytes(Stream):
    def client(self, sock):
        before = linux.tcp_info(sock)
        assert before.mss >= 536
        sock.sendall(pattern(5000))
        expect(sock, pattern(700))
        until(lambda: linux.tcp_info(sock).acked >= before.acked + 5000)
        after = linux.tcp_info(sock)
        equal((after.acked - before.acked, after.received), (5000, 700))

    def server(self, sock):
        expect(sock, pattern(5000))
        sock.sendall(pattern(700))


class InfoFollowsTheStates(Stream):
    proofs = ("connections",)

    def client(self, sock):
        equal(linux.tcp_info(sock).state, "ESTABLISHED")
        sock.shutdown(socket.SHUT_WR)
        until(lambda: linux.tcp_info(sock).state == "FIN_WAIT2")
        self.tell()
        wait(sock, "RDHUP")
        until(lambda: linux.tcp_info(sock).state == "CLOSE")

    def server(self, sock):
        wait(sock, "RDHUP")
        equal(linux.tcp_info(sock).state, "CLOSE_WAIT")
        self.hear()
        sock.shutdown(socket.SHUT_WR)
        until(lambda: linux.tcp_info(sock).state == "CLOSE")
