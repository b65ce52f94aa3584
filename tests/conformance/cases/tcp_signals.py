"""Signals that sockets raise, and signals that interrupt them."""
import contextlib
import errno
import fcntl
import os
import signal
import socket
import threading

from harness import linux
from harness.case import Case, Stream
from harness.checks import (KIB, MIB, QUIET, Background, answer, arrived, ask, catching, equal,
                            expect, fails, fill, pattern, read_to_end, set_option, set_timeout,
                            wait)


@contextlib.contextmanager
def _interrupted(restart, after_a_few=lambda: None):
    """Signals this thread again and again, since no one signal is sure to find it asleep."""
    target, over = threading.get_ident(), threading.Event()

    def pester():
        sent = 0
        while not over.wait(QUIET / 2):
            signal.pthread_kill(target, signal.SIGUSR1)
            sent += 1
            if sent == 3:
                after_a_few()

    signal.signal(signal.SIGUSR1, lambda *_: None)
    signal.siginterrupt(signal.SIGUSR1, not restart)
    pestering = Background(pester)
    try:
        yield
    finally:
        over.set()
        pestering.result()


def _ask_for_sigio(sock):
    fcntl.fcntl(sock, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(sock, fcntl.F_SETFL, os.O_ASYNC)


class _Prompted(Stream):
    def server(self, sock):
        self.hear()
        sock.sendall(b"at last")


class BrokenPipeRaisesSigpipeUnlessAskedNotTo(Stream):
    proofs = ("connections",)

    def client(self, sock):
        equal(sock.recv(1), b"")
        self.hear()
        sock.send(b"x")
        wait(sock, "ERR")
        with catching(signal.SIGPIPE) as caught:
            fails(errno.EPIPE, sock.send, b"x", socket.MSG_NOSIGNAL)
            assert not caught(0)
            fails(errno.EPIPE, os.write, sock.fileno(), b"x")
            assert caught(0)

    def server(self, sock):
        sock.close()
        self.tell()


class SigioAnnouncesEachArrivalAndTheEnd(Stream):
    def client(self, sock):
        with catching(signal.SIGIO) as caught:
            _ask_for_sigio(sock)
            for data in (b"one", b"two", b""):
                assert not caught(QUIET)
                self.tell()
                assert caught()
                equal(sock.recv(100, socket.MSG_DONTWAIT), data)

    def server(self, sock):
        for data in (b"one", b"two"):
            self.hear()
            sock.sendall(data)
        self.hear()
        sock.shutdown(socket.SHUT_WR)


class SigioAnnouncesRoom(Stream):
    def client(self, sock):
        with catching(signal.SIGIO) as caught:
            _ask_for_sigio(sock)
            total = fill(sock)
            # Only a send that has failed asks for the signal.
            with contextlib.suppress(BlockingIOError):
                while True:
                    caught(0)
                    total += sock.send(pattern(64 * KIB, total), socket.MSG_DONTWAIT)
            self.tell(total)
            assert caught()

    def server(self, sock):
        expect(sock, pattern(self.hear()))


class SigioAnnouncesCallers(Case):
    def client(self):
        ask(self.connect())

    def server(self):
        with catching(signal.SIGIO) as caught:
            listener = self.tcp()
            _ask_for_sigio(listener)
            self.listen(listener)
            assert caught()
        answer(self.accept(listener))


class SignalInterruptsReceive(_Prompted):
    def client(self, sock):
        with _interrupted(restart=False):
            fails(errno.EINTR, linux.recv, sock, 100)
        self.tell()
        expect(sock, b"at last")


class ReceiveIsRestarted(_Prompted):
    def client(self, sock):
        with _interrupted(restart=True, after_a_few=self.tell):
            equal(linux.recv(sock, 100), b"at last")


class ReceiveWithTimeoutIsNeverRestarted(_Prompted):
    def client(self, sock):
        set_timeout(sock, socket.SO_RCVTIMEO, 3600)
        with _interrupted(restart=True):
            fails(errno.EINTR, linux.recv, sock, 100)
        self.tell()
        expect(sock, b"at last")


class InterruptedWaitallGivesWhatCame(_Prompted):
    def client(self, sock):
        self.tell()
        arrived(sock, 7)
        with _interrupted(restart=True):
            equal(linux.recv(sock, 100, socket.MSG_WAITALL), b"at last")


class InterruptedSendCountsWhatWent(Stream):
    def client(self, sock):
        set_option(sock, socket.SO_SNDBUF, 32 * KIB)
        data = pattern(8 * MIB)
        with _interrupted(restart=True):
            count = linux.call("send", sock, data, len(data), 0)
        assert 0 < count < len(data)
        sock.shutdown(socket.SHUT_WR)
        self.tell(count)

    def server(self, sock):
        count = self.hear()
        equal(read_to_end(sock), pattern(count))


class AcceptIsInterruptedOrRestarted(Case):
    def client(self):
        address = self.announced()
        self.hear()
        ask(self.connect(address))

    def server(self):
        listener = self.listen()
        with _interrupted(restart=False):
            fails(errno.EINTR, linux.call, "accept", listener, None, None)
        with _interrupted(restart=True, after_a_few=self.tell):
            descriptor = linux.call("accept", listener, None, None)
        answer(self.keep(socket.socket(fileno=descriptor)))


class InterruptedConnectCarriesOn(Case):
    def client(self):
        address = self.announced()
        self.connect(address)
        self.hear()
        sock, name = self.tcp(), linux.sockaddr(*address)
        with _interrupted(restart=False):
            fails(errno.EINTR, linux.call, "connect", sock, name, len(name))
        self.tell()
        wait(sock, "OUT")
        ask(sock)

    def server(self):
        listener = self.listen(backlog=0)
        wait(listener, "IN")
        self.barrier()
        self.accept(listener)
        answer(self.accept(listener))
