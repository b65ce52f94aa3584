"""epoll and select."""
import errno
import select
import socket
from select import EPOLLET, EPOLLHUP, EPOLLIN, EPOLLONESHOT, EPOLLOUT, EPOLLRDHUP

from harness.case import Case, Stream
from harness.checks import QUIET, answer, arrived, ask, equal, expect, fails, fill, pattern


def _watch(case, sock, events):
    poller = case.keep(select.epoll())
    poller.register(sock, events)
    return poller


def _events(poller, seconds=None):
    return sum(events for _, events in poller.poll(seconds))


class _Prompted(Stream):
    """The server sends two bytes each time that it is told to, twice."""

    def server(self, sock):
        for _ in range(2):
            self.hear()
            sock.sendall(b"ab")


class LevelTriggerLastsWhileBytesRemain(_Prompted):
    def client(self, sock):
        poller = _watch(self, sock, EPOLLIN)
        for _ in range(2):
            equal(_events(poller, 0), 0)
            self.tell()
            for byte in (b"a", b"b"):
                equal(_events(poller), EPOLLIN)
                equal(sock.recv(1), byte)


class EdgeTriggerFiresForEachArrivalEvenUnread(_Prompted):
    def client(self, sock):
        poller = _watch(self, sock, EPOLLIN | EPOLLET)
        for _ in range(2):
            self.tell()
            equal(_events(poller), EPOLLIN)
            equal(_events(poller, QUIET), 0)
        expect(sock, b"abab")


class EdgeTriggerFiresAgainAfterShortReads(_Prompted):
    def client(self, sock):
        poller = _watch(self, sock, EPOLLIN | EPOLLET)
        for _ in range(2):
            self.tell()
            equal(_events(poller), EPOLLIN)
            equal(sock.recv(100), b"ab")


class OneShotWaitsToBeArmedAgain(_Prompted):
    def client(self, sock):
        poller = _watch(self, sock, EPOLLIN | EPOLLONESHOT)
        self.tell()
        equal(_events(poller), EPOLLIN)
        self.tell()
        arrived(sock, 4)
        equal(_events(poller, 0), 0)
        poller.modify(sock, EPOLLIN | EPOLLONESHOT)
        equal(_events(poller, 0), EPOLLIN)
        expect(sock, b"abab")


class SelectSeesBothDirections(_Prompted):
    def client(self, sock):
        for _ in range(2):
            equal(select.select([sock], [sock], [sock], 0), ([], [sock], []))
            self.tell()
            equal(select.select([sock], [], [sock]), ([sock], [], []))
            expect(sock, b"ab")


class EdgeTriggerAnnouncesRoom(Stream):
    def client(self, sock):
        poller = _watch(self, sock, EPOLLOUT | EPOLLET)
        equal(_events(poller, 0), EPOLLOUT)
        total = fill(sock)
        _events(poller, 0)
        self.tell(total)
        equal(_events(poller), EPOLLOUT)

    def server(self, sock):
        expect(sock, pattern(self.hear()))


class PeerShutdownIsSeenBehindUnreadBytes(Stream):
    def client(self, sock):
        poller = _watch(self, sock, EPOLLRDHUP | EPOLLET)
        arrived(sock, 6)
        equal(_events(poller, 0), 0)
        self.tell()
        equal(_events(poller), EPOLLRDHUP)
        sock.shutdown(socket.SHUT_WR)
        equal(_events(poller), EPOLLRDHUP | EPOLLHUP)
        expect(sock, b"unread")

    def server(self, sock):
        sock.sendall(b"unread")
        self.hear()
        sock.shutdown(socket.SHUT_WR)


class WatchSetBeforeConnectStillFires(Case):
    def client(self):
        sock = self.tcp()
        sock.setblocking(False)
        poller = _watch(self, sock, EPOLLIN | EPOLLOUT | EPOLLET)
        equal(_events(poller, 0), EPOLLOUT | EPOLLHUP)
        fails(errno.EINPROGRESS, sock.connect, self.announced())
        equal(_events(poller), EPOLLOUT)
        sock.send(b"question")
        while not _events(poller) & EPOLLIN:
            pass
        equal(sock.recv(100), b"answer")

    def server(self):
        answer(self.accept(self.listen()))


class EdgeTriggerFiresForEachCaller(Case):
    def client(self):
        address, socks = self.announced(), []
        for _ in range(2):
            self.hear()
            socks.append(self.connect(address))
        for sock in socks:
            ask(sock)

    def server(self):
        listener = self.listen()
        poller = _watch(self, listener, EPOLLIN | EPOLLET)
        for _ in range(2):
            equal(_events(poller, QUIET), 0)
            self.tell()
            equal(_events(poller), EPOLLIN)
        for _ in range(2):
            answer(self.accept(listener))
