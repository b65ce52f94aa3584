"""Sockets driven by io_uring, which calls into them by ways of its own."""
import errno
import select
import socket

from harness import linux, uring
from harness.case import Case, Datagrams, Stream
from harness.checks import KIB, answer, ask, equal, expect, pattern, read_to_end


class _Answered(Stream):
    def server(self, sock):
        answer(sock)


class PendingReceiveCompletesOnArrival(_Answered):
    RECEIVE, SEND = uring.RECV, uring.SEND

    def client(self, sock):
        ring = self.keep(uring.Ring())
        buffer = ring.submit(self.RECEIVE, sock, bytes(100), tag=1)
        assert ring.idle()
        ring.submit(self.SEND, sock, b"question", tag=2)
        equal(sorted(ring.completion()[:2] for _ in range(2)), [(1, 6), (2, 8)])
        equal(buffer.value, b"answer")


class PendingReadCompletesOnArrival(PendingReceiveCompletesOnArrival):
    RECEIVE, SEND = uring.READ, uring.WRITE


class PollCompletesOnArrival(_Answered):
    def client(self, sock):
        ring = self.keep(uring.Ring())
        ring.submit(uring.POLL_ADD, sock, flags=select.POLLIN)
        assert ring.idle()
        sock.sendall(b"question")
        assert ring.result() & select.POLLIN
        equal(sock.recv(100, socket.MSG_DONTWAIT), b"answer")


class CancelledReceiveTakesNothing(_Answered):
    def client(self, sock):
        ring = self.keep(uring.Ring())
        ring.submit(uring.RECV, sock, bytes(100), tag=1)
        ring.submit(uring.CANCEL, None, address=1, tag=2)
        equal(sorted(ring.completion()[:2] for _ in range(2)), [(1, -errno.ECANCELED), (2, 0)])
        ask(sock)


class LargeSendCompletesAndShutsDown(Stream):
    def client(self, sock):
        ring = self.keep(uring.Ring())
        ring.submit(uring.SEND, sock, pattern(512 * KIB), flags=socket.MSG_WAITALL)
        self.tell()
        equal(ring.result(), 512 * KIB)
        ring.submit(uring.SHUTDOWN, sock, length=socket.SHUT_WR)
        equal(ring.result(), 0)

    def server(self, sock):
        self.hear()
        equal(read_to_end(sock), pattern(512 * KIB))


class ZerocopySendReleasesItsBuffer(Stream):
    def client(self, sock):
        ring = self.keep(uring.Ring())
        ring.submit(uring.SEND_ZC, sock, pattern(8000), flags=socket.MSG_WAITALL)
        equal([ring.completion()[1:] for _ in range(2)],
              [(8000, uring.MORE), (0, uring.NOTIFICATION)])

    def server(self, sock):
        expect(sock, pattern(8000))


class ConnectMeetsMultishotAccept(Case):
    def call(self, ring):
        sock, name = self.tcp(), linux.sockaddr(*self.announced())
        ring.submit(uring.CONNECT, sock, name, length=0, offset=len(name))
        return sock, ring.result()

    def client(self):
        ring = self.keep(uring.Ring())
        equal(self.call(ring)[1], -errno.ECONNREFUSED)
        for _ in range(2):
            sock, result = self.call(ring)
            equal(result, 0)
            ask(sock)

    def server(self):
        ring, listener = self.keep(uring.Ring()), self.tcp()
        self.bound(self.tcp())
        listener.listen()
        ring.submit(uring.ACCEPT, listener, mode=uring.ACCEPT_MULTISHOT)
        for _ in range(2):
            self.announce(listener)
            _, descriptor, flags = ring.completion()
            assert descriptor >= 0 and flags & uring.MORE, (descriptor, flags)
            answer(self.keep(socket.socket(fileno=descriptor)))


class DatagramsAreSentAndReceived(Datagrams):
    def client(self, sock, peer):
        ring = self.keep(uring.Ring())
        sock.connect(peer)
        buffer = ring.submit(uring.RECV, sock, bytes(100), tag=1)
        ring.submit(uring.SEND, sock, b"echo", tag=2)
        equal(sorted(ring.completion()[:2] for _ in range(2)), [(1, 4), (2, 4)])
        equal(buffer.value, b"echo")

    def server(self, sock, peer):
        sock.sendto(sock.recv(100), peer)
