"""One socket in several descriptors, threads and processes."""
import collections
import os
import signal
import socket

from harness.case import Case, Stream
from harness.checks import (KIB, Background, answer, ask, equal, expect, fork, pattern, quiet,
                            read_to_end)


class _EndsLate(Stream):
    """The server sees no end after the first close, and then the last words and the end."""

    def server(self, sock):
        self.hear()
        quiet(sock, "IN")
        self.tell()
        equal(read_to_end(sock), b"last words")


class EndComesOnlyWithTheLastDuplicate(_EndsLate):
    def client(self, sock):
        with sock.dup() as duplicate:
            sock.close()
            self.barrier()
            duplicate.sendall(b"last words")


class ChildWritesOnAfterItsParentCloses(_EndsLate):
    def client(self, sock):
        parents, childs = map(self.keep, socket.socketpair())
        finished = fork(lambda: sock.sendall(childs.recv(100)))
        sock.close()
        self.barrier()
        parents.send(b"last words")
        finished()


class ParentWritesOnAfterItsChildExits(_EndsLate):
    symmetric = False

    def client(self, sock):
        fork(sock.close)()
        self.barrier()
        sock.sendall(b"last words")
        sock.close()


class SocketSurvivesInFlightToAnotherProcess(_EndsLate):
    def client(self, sock):
        parents, childs = map(self.keep, socket.socketpair())

        def receive_and_write():
            sock.close()
            childs.send(b"closed")
            expect(childs, b"go")
            [descriptor] = socket.recv_fds(parents, 1, 1)[1]
            os.write(descriptor, b"last words")

        finished = fork(receive_and_write)
        expect(parents, b"closed")
        socket.send_fds(childs, [b"x"], [sock.fileno()])
        sock.close()
        self.barrier()
        parents.send(b"go")
        finished()


class KilledProcessClosesInOrder(Stream):
    symmetric = False

    def client(self, sock):
        pid = os.fork()
        if pid == 0:
            try:
                sock.sendall(pattern(30 * KIB))
            finally:
                os.kill(os.getpid(), signal.SIGKILL)
        sock.close()
        equal(os.waitpid(pid, 0)[1], signal.SIGKILL)

    def server(self, sock):
        equal(read_to_end(sock), pattern(30 * KIB))


class ForkedWorkersShareOneListener(Case):
    def client(self):
        address = self.announced()
        for _ in range(2):
            ask(self.connect(address))

    def server(self):
        listener = self.listen()
        workers = [fork(lambda: answer(self.accept(listener))) for _ in range(2)]
        listener.close()
        for finished in workers:
            finished()


class ThreadsWriteAndReadEachByteOnce(Stream):
    SHARE = 64 * KIB

    def client(self, sock):
        def write(letter):
            for _ in range(16):
                sock.sendall(bytes([letter]) * (self.SHARE // 16))

        for writer in [Background(write, letter) for letter in b"abc"]:
            writer.result()
        sock.shutdown(socket.SHUT_WR)

    def server(self, sock):
        counts = collections.Counter()
        for reader in [Background(read_to_end, sock) for _ in range(3)]:
            data = reader.result()
            counts.update({letter: data.count(letter) for letter in b"abc"}, all=len(data))
        equal(dict(counts), {**dict.fromkeys(b"abc", self.SHARE), "all": 3 * self.SHARE})


class BlockedReaderHoldsUpNoWriter(Stream):
    def client(self, sock):
        receiving = Background(sock.recv, 100)
        assert receiving.blocks()
        sock.sendall(b"question")
        equal(receiving.result(), b"answer")

    def server(self, sock):
        answer(sock)
