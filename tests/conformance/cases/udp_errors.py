"""Datagrams that nobody takes."""
import errno
import socket

from harness import linux
from harness.case import Case, Datagrams
from harness.checks import equal, fails, option, quiet, ready, state


def _provoke(sock, address):
    """Linux limits the rate of its ICMP errors, so one datagram may not be enough."""
    sock.sendto(b"anyone there?", address)
    while not ready(sock, "ERR", 3):
        sock.sendto(b"anyone there?", address)


class _Closed(Case):
    proofs = ("flows",)

    def server(self):
        with self.udp() as sock:
            sock.bind(("", 0))
            port = sock.getsockname()[1]
        self.tell(port)


class ClosedPortFailsTheNextReceiveOnce(_Closed):
    def client(self):
        address = self.announced()
        sock = self.connect(address, self.udp())
        _provoke(sock, address)
        equal(state(sock), "OUT ERR")
        fails(errno.ECONNREFUSED, sock.recv, 1)
        fails(errno.EAGAIN, sock.recv, 1, socket.MSG_DONTWAIT)


class ClosedPortFailsTheNextSend(_Closed):
    def client(self):
        address = self.announced()
        sock = self.connect(address, self.udp())
        _provoke(sock, address)
        fails(errno.ECONNREFUSED, sock.send, b"x")
        equal(option(sock, socket.SO_ERROR), 0)


class UnconnectedSocketHearsOfNoError(_Closed):
    def client(self):
        sock = self.udp()
        sock.sendto(b"anyone there?", self.announced())
        quiet(sock, "ERR")
        equal(option(sock, socket.SO_ERROR), 0)


class ErrorQueueQuotesTheDatagram(_Closed):
    def client(self):
        sock, address = self.udp(), self.announced()
        sock.setsockopt(*self.pick((socket.IPPROTO_IP, linux.IP_RECVERR),
                                   (socket.IPPROTO_IPV6, linux.IPV6_RECVERR)), 1)
        _provoke(sock, address)
        report = linux.queued_error(sock)
        equal((report.errno, report.origin, report.payload, report.address[:2]),
              (errno.ECONNREFUSED, self.pick(linux.ORIGIN_ICMP, linux.ORIGIN_ICMP6),
               b"anyone there?", address))
        equal(state(sock), "OUT")


class PortThatClosesLaterRefusesFromThenOn(Datagrams):
    # Swapped behind the proxy, the only datagram that crosses a circuit is the first.
    proofs = ("flows",)

    def client(self, sock, peer):
        sock.connect(peer)
        self.hear()
        _provoke(sock, peer)
        equal(option(sock, socket.SO_ERROR), errno.ECONNREFUSED)

    def server(self, sock, peer):
        sock.close()
        self.tell()


class PortThatOpensLaterIsReached(Case):
    proofs = ("flows", "datagrams")

    def client(self):
        address = self.announced()
        sock = self.connect(address, self.udp())
        _provoke(sock, address)
        equal(option(sock, socket.SO_ERROR), errno.ECONNREFUSED)
        self.tell()
        self.hear()
        sock.send(b"again")

    def server(self):
        with self.udp() as sock:
            sock.bind(("", 0))
            name = sock.getsockname()
        self.tell(name[1])
        self.hear()
        sock = self.udp()
        sock.bind(name)
        self.tell()
        equal(sock.recv(100), b"again")
