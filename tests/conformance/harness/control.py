"""The control connection, over which the two halves of a case keep in step."""
import json
import socket


class PeerFailed(Exception):
    pass


def plain(host):
    return host.removeprefix("::ffff:")


class Control:
    def __init__(self, sock):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sock = sock
        self._unread = b""
        self.traffic = 0  # It may be a circuit itself, and must not count for the case.
        self.local = plain(sock.getsockname()[0])
        self.remote = plain(sock.getpeername()[0])

    def send(self, kind, value=None):
        line = json.dumps([kind, value]).encode() + b"\n"
        self._sock.sendall(line)
        self.traffic += len(line)

    def _next(self):
        while b"\n" not in self._unread:
            more = self._sock.recv(4096)
            if not more:
                raise PeerFailed("the other half has gone")
            self.traffic += len(more)
            self._unread += more
        line, _, self._unread = self._unread.partition(b"\n")
        kind, value = json.loads(line)
        if kind == "failed":
            raise PeerFailed(value)
        return kind, value

    def receive(self, wanted):
        kind, value = self._next()
        if kind != wanted:
            raise PeerFailed(f"the halves are out of step: {kind} came in place of {wanted}")
        return value

    def last_words(self):
        """The other half's failure, if it has reported one. That is often the cause of ours."""
        self._sock.settimeout(1)
        try:
            while True:
                self._next()
        except PeerFailed as failure:
            return [str(failure)]
        except OSError:
            return []
