"""A case is a class with a `client` half and a `server` half, named for a behaviour."""
import collections
import contextlib
import re
import signal
import socket
import traceback
from pathlib import Path

from . import counters
from .control import PeerFailed

Run = collections.namedtuple("Run", "name case swapped")


class Unsupported(Exception):
    """The kernel itself was built without what the case needs."""


class Case:
    """The halves make their own sockets. Whatever they `keep` lives until both have finished."""

    symmetric = False  # If so, it runs again with each half in the other node.
    slow = False
    extra_seconds = 0
    proofs = ("connections", "bytes")

    def __init__(self, control, path):
        self._control = control
        self._kept = contextlib.ExitStack()
        self._meter = counters.Meter(control, path)
        self.local = control.local
        self.remote = control.remote  # To a server behind the proxy, the host's address.
        self.ipv6 = ":" in self.local
        self.family = socket.AF_INET6 if self.ipv6 else socket.AF_INET

    def keep(self, resource):
        return self._kept.enter_context(resource)

    def tell(self, value=None):
        self._control.send("note", value)

    def hear(self):
        return self._control.receive("note")

    def barrier(self):
        """Orders the halves, but says nothing of bytes that are still on their way."""
        self.tell()
        self.hear()

    def pick(self, ipv4, ipv6):
        return ipv6 if self.ipv6 else ipv4

    def tcp(self, family=None, protocol=0):
        return self.keep(socket.socket(family or self.family, socket.SOCK_STREAM, protocol))

    def udp(self, family=None):
        return self.keep(socket.socket(family or self.family, socket.SOCK_DGRAM))

    def announce(self, sock):
        self.tell(sock.getsockname()[1])

    def announced(self):
        return self.remote, self.hear()

    def listen(self, sock=None, backlog=16, host=""):
        sock = sock or self.tcp()
        sock.bind((host, 0))
        sock.listen(backlog)
        self.announce(sock)
        return sock

    def bound(self, sock=None, host=""):
        sock = sock or self.udp()
        sock.bind((host, 0))
        self.announce(sock)
        return sock

    def accept(self, listener):
        return self.keep(listener.accept()[0])

    def connect(self, address=None, sock=None):
        sock = sock or self.tcp()
        sock.connect(address or self.announced())
        return sock

    def arguments(self, in_client_node):
        return ()

    def perform(self, in_client_node, swapped):
        """Runs this node's half, and returns by how much the counters of both nodes grew."""
        half = self.client if in_client_node != swapped else self.server
        half(*self.arguments(in_client_node))
        growth = self._meter.growth()
        self._control.send("done", growth)
        growth.update(self._control.receive("done"))
        self._kept.close()
        return growth


class Stream(Case):
    """Each half is given one end of a TCP connection."""

    symmetric = True

    def arguments(self, in_client_node):
        if in_client_node:
            sock = self.connect()
        else:
            with self.listen() as listener:
                sock = self.accept(listener)
        # Or a half that resets at once could make the other's connect fail.
        self.barrier()
        return (sock,)


class Datagrams(Case):
    """Each half is given an unconnected UDP socket, and the address of the other's."""

    symmetric = True
    proofs = ("datagrams",)

    def arguments(self, in_client_node):
        if in_client_node:
            sock, peer = self.udp(), self.announced()
            sock.sendto(b"hello", peer)
        else:
            sock = self.bound()
            peer = sock.recvfrom(16)[1][:2]
        self._meter.restart("datagrams")
        self.barrier()
        return sock, peer


def runs_in(module):
    topic = module.__name__.rpartition(".")[2].replace("_", "-")
    for title, case in vars(module).items():
        if isinstance(case, type) and issubclass(case, Case) and title[0] != "_" \
                and case.__module__ == module.__name__:
            name = f"{topic}/{re.sub('(?<=.)(?=[A-Z])', '-', title).lower()}"
            yield Run(name, case, False)
            if case.symmetric:
                yield Run(f"{name}:swapped", case, True)


def set_deadline(seconds):
    def expire(*_):
        raise AssertionError(f"still waiting after {seconds:g} s")

    signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)


def describe(node, failure):
    if isinstance(failure, PeerFailed):
        return str(failure)
    frames = [frame for frame in traceback.extract_tb(failure.__traceback__)
              if Path(frame.filename).parent.name == "cases"]
    places = "".join(f"\n  {Path(frame.filename).name}:{frame.lineno}: {frame.line}"
                     for frame in frames)
    return f"in the {node} node: {type(failure).__name__}: {failure}{places}"
