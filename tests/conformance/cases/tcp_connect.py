"""Making a connection."""
import errno
import socket

from harness import linux
from harness.case import Case, Unsupported
from harness.checks import (QUIET, answer, ask, equal, expect, fails, lasting, option, pattern,
                            read, set_timeout, state, wait)


class _Answered(Case):
    def server(self):
        answer(self.accept(self.listen()))


class _Refused(Case):
    proofs = ("connections",)

    def server(self):
        self.bound(self.tcp())


class ListenerOnPortZeroIsReachedAtTheNamedPort(Case):
    def client(self):
        address = self.announced()
        sock = self.connect(address)
        equal(sock.getpeername()[:2], address)
        equal(sock.getsockname()[0], self.local)
        ask(sock)

    def server(self):
        listener = self.listen()
        sock, caller = listener.accept()
        equal(self.keep(sock).getsockname()[:2], (self.local, listener.getsockname()[1]))
        equal(sock.getpeername(), caller)
        equal(caller[0], self.remote)
        answer(sock)


class ServerSeesTheCallersOwnAddressAndPort(Case):
    proofs = ("connections",)

    def client(self):
        self.tell(self.connect().getsockname())

    def server(self):
        equal(self.accept(self.listen()).getpeername(), tuple(self.hear()))


class BoundPortIsKeptAndHeld(_Answered):
    def client(self):
        sock = self.tcp()
        sock.bind((self.local, 0))
        name = sock.getsockname()
        ask(self.connect(sock=sock))
        equal(sock.getsockname(), name)
        fails(errno.EADDRINUSE, self.tcp().bind, name)


class ConnectedSocketCannotConnectBindOrListen(_Answered):
    def client(self):
        sock = self.connect()
        fails(errno.EISCONN, sock.connect, sock.getpeername())
        fails(errno.EINVAL, sock.bind, ("", 0))
        fails(errno.EINVAL, sock.listen)
        fails(errno.EINVAL, sock.accept)
        ask(sock)


class NonblockingConnectEndsInWritability(_Answered):
    def client(self):
        sock, address = self.tcp(), self.announced()
        sock.setblocking(False)
        fails(errno.EINPROGRESS, sock.connect, address)
        wait(sock, "OUT")
        equal((state(sock), option(sock, socket.SO_ERROR)), ("OUT", 0))
        equal([sock.connect_ex(address), sock.connect_ex(address)], [0, errno.EISCONN])
        sock.setblocking(True)
        ask(sock)


class ClosedPortRefuses(_Refused):
    def client(self):
        sock = self.tcp()
        fails(errno.ECONNREFUSED, sock.connect, self.announced())
        fails(errno.ENOTCONN, sock.getpeername)
        equal(option(sock, socket.SO_ERROR), 0)


class NonblockingRefusalIsReportedOnce(_Refused):
    def client(self):
        sock = self.tcp()
        sock.setblocking(False)
        fails(errno.EINPROGRESS, sock.connect, self.announced())
        wait(sock, "ERR")
        equal(option(sock, socket.SO_ERROR), errno.ECONNREFUSED)
        equal(option(sock, socket.SO_ERROR), 0)
        equal(state(sock), "IN OUT HUP RDHUP")


class RefusedSocketCanTryAgain(Case):
    def client(self):
        sock = self.tcp()
        fails(errno.ECONNREFUSED, sock.connect, self.announced())
        ask(self.connect(sock=sock))

    def server(self):
        self.bound(self.tcp())
        answer(self.accept(self.listen()))


class UnansweredConnectObeysTheSendTimeout(Case):
    proofs = ("connections",)

    def client(self):
        address = self.announced()
        self.connect(address)
        self.hear()
        sock = self.tcp()
        set_timeout(sock, socket.SO_SNDTIMEO, QUIET)
        with lasting(QUIET):
            fails(errno.EINPROGRESS, sock.connect, address)
        fails(errno.EALREADY, sock.connect, address)
        fails(errno.ENOTCONN, sock.getpeername)
        fails(errno.EAGAIN, sock.send, b"early", socket.MSG_DONTWAIT)
        equal((state(sock), linux.tcp_info(sock).state), ("", "SYN_SENT"))
        sock.close()

    def server(self):
        wait(self.listen(backlog=0), "IN")
        self.tell()


class DisconnectResetsThePeerAndFreesTheSocket(Case):
    def client(self):
        sock = self.connect()
        ask(sock)
        linux.disconnect(sock)
        fails(errno.ENOTCONN, sock.getpeername)
        ask(self.connect(sock=sock))

    def server(self):
        first = self.accept(self.listen())
        answer(first)
        fails(errno.ECONNRESET, first.recv, 1)
        answer(self.accept(self.listen()))


class Ipv6SocketReachesEitherFamily(_Answered):
    def client(self):
        prefix = self.pick("::ffff:", "")
        address = (prefix + self.remote, self.hear())
        sock = self.connect(address, self.tcp(socket.AF_INET6))
        equal((sock.getsockname()[0], sock.getpeername()[:2]), (prefix + self.local, address))
        ask(sock)


class FastOpenConnectsAndSends(_Answered):
    def client(self):
        sock = self.tcp()
        equal(sock.sendto(b"question", socket.MSG_FASTOPEN, self.announced()), 8)
        expect(sock, b"answer")


class ManyConnectionsKeepTheirBytesApart(Case):
    COUNT = 24

    def client(self):
        address = self.announced()
        socks = [self.connect(address) for _ in range(self.COUNT)]
        equal(len({sock.getsockname() for sock in socks}), self.COUNT)
        for index, sock in enumerate(socks):
            sock.sendall(pattern(3000, index))
        for index, sock in enumerate(socks):
            expect(sock, pattern(3000, index))

    def server(self):
        listener = self.listen(backlog=self.COUNT)
        for sock in [self.accept(listener) for _ in range(self.COUNT)]:
            sock.sendall(read(sock, 3000))


def _multipath(case):
    try:
        return case.tcp(protocol=linux.IPPROTO_MPTCP)
    except OSError as error:
        raise Unsupported("no MPTCP") if error.errno == errno.EPROTONOSUPPORT else error


class MptcpCallerReachesTcp(_Answered):
    def client(self):
        ask(self.connect(sock=_multipath(self)))


class MptcpListenerServesTcpAndMptcp(Case):
    def client(self):
        address = self.announced()
        ask(self.connect(address))
        ask(self.connect(address, _multipath(self)))

    def server(self):
        listener = self.listen(_multipath(self))
        answer(self.accept(listener))
        answer(self.accept(listener))
