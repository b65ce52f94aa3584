"""Listening and accepting."""
import errno
import fcntl
import os
import select
import socket

from harness import linux
from harness.case import Case
from harness.checks import (KIB, QUIET, Background, answer, ask, equal, expect, fails, lasting,
                            option, pattern, quiet, read_to_end, set_option, set_timeout, state,
                            until, wait)


class _Asked(Case):
    def client(self):
        ask(self.connect())


class _AskedLater(Case):
    def client(self):
        address = self.announced()
        self.hear()
        ask(self.connect(address))


class IdleNonblockingAcceptFailsAtOnce(_AskedLater):
    def server(self):
        listener = self.listen()
        listener.setblocking(False)
        fails(errno.EAGAIN, listener.accept)
        equal(state(listener), "")
        self.tell()
        wait(listener, "IN")
        answer(self.accept(listener))
        fails(errno.EAGAIN, listener.accept)
        equal(state(listener), "")


class AcceptObeysTheReceiveTimeout(_AskedLater):
    def server(self):
        listener = self.listen()
        set_timeout(listener, socket.SO_RCVTIMEO, QUIET)
        with lasting(QUIET):
            fails(errno.EAGAIN, listener.accept)
        set_timeout(listener, socket.SO_RCVTIMEO, 0)
        self.tell()
        answer(self.accept(listener))


class AcceptSetsTheFlagsAskedFor(_Asked):
    def server(self):
        descriptor = linux.call("accept4", self.listen(), None, None, socket.SOCK_NONBLOCK)
        equal((os.get_blocking(descriptor), fcntl.fcntl(descriptor, fcntl.F_GETFD)), (False, 0))
        sock = self.keep(socket.socket(fileno=descriptor))
        equal((sock.family, sock.type, sock.proto),
              (self.family, socket.SOCK_STREAM, socket.IPPROTO_TCP))
        sock.setblocking(True)
        answer(sock)


class ListenWithoutBindPicksItsPort(_Asked):
    def server(self):
        listener = self.tcp()
        listener.listen()
        self.announce(listener)
        answer(self.accept(listener))


class ListenerOnOneAddressIsReachedThere(_Asked):
    def server(self):
        answer(self.accept(self.listen(host=self.local)))


class LoopbackListenerIsOutOfReach(Case):
    proofs = ("connections",)

    def client(self):
        fails(errno.ECONNREFUSED, self.connect)

    def server(self):
        self.listen(host=self.pick("127.0.0.1", "::1"))


class CallerWritesAndClosesBeforeAccept(Case):
    def client(self):
        with self.connect() as sock:
            sock.sendall(pattern(128 * KIB))
        self.tell()

    def server(self):
        listener = self.listen()
        self.hear()
        equal(read_to_end(self.accept(listener)), pattern(128 * KIB))


class FullBacklogHoldsCallersUntilAccept(Case):
    def client(self):
        address = self.announced()
        for index in range(3):
            sock = self.connect(address)
            sock.sendall(bytes([index]))
        # Once its byte is acknowledged, the third caller has taken the last place.
        until(lambda: linux.ioctl(sock, linux.SIOCOUTQ) == 0)
        late = self.tcp()
        late.setblocking(False)
        fails(errno.EINPROGRESS, late.connect, address)
        quiet(late, "OUT")
        self.tell()
        wait(late, "OUT")
        equal(late.send(bytes([3])), 1)

    def server(self):
        listener = self.listen(backlog=2)
        self.hear()
        for index in range(4):
            expect(self.accept(listener), bytes([index]))


class ClosingTheListenerResetsWaitingCallers(Case):
    proofs = ("connections",)

    def client(self):
        address = self.announced()
        sock = self.connect(address)
        self.tell()
        fails(errno.ECONNRESET, sock.recv, 1)
        self.hear()
        fails(errno.ECONNREFUSED, self.connect, address)

    def server(self):
        with self.listen() as listener:
            wait(listener, "IN")
            self.hear()
        self.tell()


class ShutdownWakesAcceptAndSparesConnections(_Asked):
    def server(self):
        listener = self.listen()
        sock = self.accept(listener)
        accepting = Background(listener.accept)
        assert accepting.blocks()
        listener.shutdown(socket.SHUT_RD)
        fails(errno.EINVAL, accepting.result)
        answer(sock)


class DualStackListenerHearsEitherFamily(_Asked):
    def server(self):
        sock = self.accept(self.listen(self.tcp(socket.AF_INET6)))
        prefix = self.pick("::ffff:", "")
        equal((sock.getsockname()[0], sock.getpeername()[0]),
              (prefix + self.local, prefix + self.remote))
        answer(sock)


class ListenerOfTheOtherFamilyIsNotReached(Case):
    proofs = ("connections",)

    def client(self):
        fails(errno.ECONNREFUSED, self.connect)

    def server(self):
        listener = self.tcp(self.pick(socket.AF_INET6, socket.AF_INET))
        if not self.ipv6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        self.listen(listener)


class ReuseaddrRebindsThePortOfLiveConnections(Case):
    def client(self):
        ask(self.connect())
        ask(self.connect())

    def server(self):
        first, second = self.tcp(), self.tcp()
        set_option(first, socket.SO_REUSEADDR)
        set_option(second, socket.SO_REUSEADDR)
        name = self.listen(first).getsockname()
        answer(self.accept(first))
        fails(errno.EADDRINUSE, second.bind, name)
        first.close()
        second.bind(name)
        second.listen()
        self.announce(second)
        answer(self.accept(second))


class AcceptedConnectionHoldsItsPort(_Asked):
    def server(self):
        with self.listen() as listener:
            sock = self.accept(listener)
        answer(sock)
        fails(errno.EADDRINUSE, self.tcp().bind, sock.getsockname())


class ReuseportSpreadsCallers(Case):
    COUNT = 24  # They all pick one listener once in eight million runs.

    def client(self):
        address = self.announced()
        for _ in range(self.COUNT):
            self.connect(address).sendall(b"x")

    def server(self):
        listeners, port = [self.tcp(), self.tcp()], 0
        for listener in listeners:
            set_option(listener, socket.SO_REUSEPORT)
            listener.bind(("", port))
            listener.listen(self.COUNT)
            port = listener.getsockname()[1]
        self.tell(port)
        chosen = set()
        for _ in range(self.COUNT):
            listener = select.select(listeners, [], [])[0][0]
            expect(self.accept(listener), b"x")
            chosen.add(listener)
        equal(len(chosen), 2)


class AcceptedSocketInheritsOptions(_Asked):
    def server(self):
        options = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
                   (socket.SOL_SOCKET, socket.SO_OOBINLINE, 1),
                   (socket.SOL_SOCKET, socket.SO_RCVBUF, 50000),
                   (socket.SOL_SOCKET, socket.SO_SNDBUF, 60000),
                   (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
                   (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 77)]
        listener = self.tcp()
        for setting in options:
            listener.setsockopt(*setting)
        sock = self.accept(self.listen(listener))
        equal([sock.getsockopt(level, name) for level, name, _ in options],
              [listener.getsockopt(level, name) for level, name, _ in options])
        equal([option(each, socket.SO_ACCEPTCONN) for each in (listener, sock)], [1, 0])
        answer(sock)


class DeferredAcceptGetsTheRequest(_Asked):
    def server(self):
        listener = self.tcp()
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 30)
        answer(self.accept(self.listen(listener)))
