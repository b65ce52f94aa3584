"""Who a datagram comes from, and who gets it."""
import errno
import select
import socket
import time

from harness import linux
from harness.case import Case
from harness.checks import equal, fails, quiet, set_option


class _Udp(Case):
    proofs = ("flows", "datagrams")


def _echo(sock):
    data, source = sock.recvfrom(100)
    sock.sendto(data, source)
    return source


def _round_trip(sock, address):
    sock.sendto(b"echo", address)
    data, source = sock.recvfrom(100)
    equal((data, source[:2]), (b"echo", address))


class _Echoed(_Udp):
    def server(self):
        equal(_echo(self.bound())[0], self.remote)


class FirstSendBindsToTheWildcard(_Echoed):
    def client(self):
        sock = self.udp()
        _round_trip(sock, self.announced())
        host, port = sock.getsockname()[:2]
        equal(host, self.pick("0.0.0.0", "::"))
        fails(errno.EADDRINUSE, self.udp().bind, ("", port))


class ConnectAloneNamesTheOwnAddress(_Echoed):
    def client(self):
        address = self.announced()
        sock = self.connect(address, self.udp())
        equal((sock.getsockname()[0], sock.getpeername()[:2]), (self.local, address))
        assert sock.getsockname()[1]
        sock.send(b"echo")
        equal(sock.recv(100), b"echo")


class ReceiverSeesTheSendersOwnAddressAndPort(_Udp):
    def client(self):
        sock = self.udp()
        sock.bind((self.local, 0))
        _round_trip(sock, self.announced())
        self.tell(sock.getsockname())

    def server(self):
        equal(_echo(self.bound(host=self.local)), tuple(self.hear()))


class OneSocketTalksToManyPeers(_Udp):
    def client(self):
        sock, peers = self.udp(), [self.announced() for _ in range(8)]
        for index, peer in enumerate(peers):
            sock.sendto(bytes([index]), peer)
        replies = sorted(sock.recvfrom(100) for _ in peers)
        equal([(data[0], source[:2]) for data, source in replies], list(enumerate(peers)))

    def server(self):
        socks = [self.bound() for _ in range(8)]
        equal(len({_echo(sock) for sock in socks}), 1)


class ManyPeersTalkToOneSocket(_Udp):
    def client(self):
        address, socks = self.announced(), [self.udp() for _ in range(8)]
        for index, sock in enumerate(socks):
            sock.sendto(bytes([index]), address)
        equal([sock.recv(100)[0] for sock in socks], list(range(8)))

    def server(self):
        sock = self.bound()
        equal(len({_echo(sock) for _ in range(8)}), 8)


class AnswerMayComeFromAnotherPort(_Udp):
    def client(self):
        sock = self.udp()
        sock.sendto(b"request", self.announced())
        data, source = sock.recvfrom(100)
        equal((data, source[:2]), (b"answer", self.announced()))

    def server(self):
        source = self.bound().recvfrom(100)[1]
        self.bound().sendto(b"answer", source)


class ConnectedSocketHearsOnlyItsPeer(_Udp):
    def client(self):
        peer, stranger = self.announced(), self.announced()
        sock = self.connect(peer, self.udp())
        sock.sendto(b"aside", stranger)
        self.hear()
        _round_trip(sock, peer)
        quiet(sock, "IN")

    def server(self):
        peer, stranger = self.bound(), self.bound()
        _echo(stranger)
        self.tell()
        _echo(peer)


class SocketConnectsAgainAndDisconnects(_Udp):
    def client(self):
        sock, peers = self.udp(), [self.announced() for _ in range(3)]
        for peer in peers[:2]:
            sock.connect(peer)
            sock.send(b"echo")
            equal(sock.recvfrom(100)[1][:2], peer)
        linux.disconnect(sock)
        fails(errno.EDESTADDRREQ, sock.send, b"x")
        _round_trip(sock, peers[2])

    def server(self):
        for sock in [self.bound() for _ in range(3)]:
            _echo(sock)


class DualStackSocketsUseEitherFamily(_Udp):
    def client(self):
        _round_trip(self.udp(socket.AF_INET6),
                    (self.pick("::ffff:", "") + self.remote, self.hear()))

    def server(self):
        equal(_echo(self.bound(self.udp(socket.AF_INET6)))[0],
              self.pick("::ffff:", "") + self.remote)


class DatagramOutlivesItsSender(_Udp):
    proofs = ("flows",)

    def client(self):
        with self.udp() as sock:
            sock.sendto(b"last words", self.announced())

    def server(self):
        equal(self.bound().recv(100), b"last words")


class NewSocketOnTheOldPortIsReached(_Udp):
    def client(self):
        sock = self.udp()
        for _ in range(2):
            _round_trip(sock, self.announced())

    def server(self):
        with self.bound() as first:
            name = first.getsockname()
            source = _echo(first)
        second = self.udp()
        second.bind(name)
        self.announce(second)
        equal(_echo(second), source)


class ReuseportSpreadsSenders(_Udp):
    COUNT = 24

    def client(self):
        address = self.announced()
        for _ in range(self.COUNT):
            self.udp().sendto(b"x", address)

    def server(self):
        socks, port = [self.udp(), self.udp()], 0
        for sock in socks:
            set_option(sock, socket.SO_REUSEPORT)
            sock.bind(("", port))
            port = sock.getsockname()[1]
        self.tell(port)
        chosen = set()
        for _ in range(self.COUNT):
            sock = select.select(socks, [], [])[0][0]
            equal(sock.recv(100), b"x")
            chosen.add(sock)
        equal(len(chosen), 2)


class AnswerArrivesAfterMinutesOfSilence(_Udp):
    slow = True
    extra_seconds = 200  # Longer than connection tracking remembers a flow.

    def client(self):
        sock, address = self.udp(), self.announced()
        sock.bind(("", 0))
        sock.sendto(b"request", address)
        equal(sock.recv(100), b"answer")
        _round_trip(sock, address)

    def server(self):
        sock = self.bound()
        source = sock.recvfrom(100)[1]
        time.sleep(self.extra_seconds)
        sock.sendto(b"answer", source)
        equal(_echo(sock), source)
