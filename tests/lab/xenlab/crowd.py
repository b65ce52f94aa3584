"""Ordinary traffic in quantity, and bystanders to measure beside it: the face of `lab-crowd`.

Every byte is checked. A reset, a refusal or a loss is counted, and ends nothing else.

    with crowd.server(vm1, 7000), crowd.streams(vm2, vm1.ipv4, 7000, 250, "stalled") as stalled:
        stalled.start()
        with crowd.streams(vm2, vm1.ipv4, 7000) as download:
            assert download.measure(2).harm == 0
"""
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .node import Node
from .wire import LabError

# Beyond the time that an order itself takes.
GRACE = 30.0

# "stalled" is a download that the client does not read; "unheard", an upload that the server
# does not.
Mode = Literal["down", "up", "echo", "stalled", "unheard"]


@dataclass(frozen=True)
class Tally:
    """What has happened since the last tally."""
    seconds: float
    settled: bool  # Every stream has connected or failed to, or all `tries` have ended.
    open: int  # Sockets, now.
    done: int  # Connections made or accepted, echoes heard, or datagrams answered.
    bytes: int  # Received; of an upload, those that the socket took.
    moving: int  # The streams that some of those bytes belong to.
    refused: int  # Connects and queries that ended in any error.
    resets: int  # Connections that broke, or ended early.
    lost: int  # Connects, echoes and queries that outlasted their patience.
    damaged: int
    median: float  # The seconds that a successful try took,
    slowest: float  # and the most.
    errors: dict[str, int]  # Refusals and resets by name, such as "ENOBUFS" or "EOF".

    @property
    def harm(self) -> int:
        return self.refused + self.resets + self.lost + self.damaged


class Crowd:
    """One process, which is idle until it is started. Leaving a `with` block kills it."""

    def __init__(self, node: Node, kind: str, prefix: Sequence[str] = (),
                 **options: object) -> None:
        self.node = node
        self.process = node.spawn([*prefix, "lab-crowd", kind,
                                   *(f"{name}={value}" for name, value in options.items())])
        self._greeted = False
        self._seconds = 0.0

    def __enter__(self) -> "Crowd":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()

    def wait_until_ready(self) -> None:
        if not self._greeted:
            self.process.readline(GRACE)
            self._greeted = True

    def order(self, order: Literal["start", "measure", "report", "resume", "stop"],
              seconds: float = 0) -> None:
        """Does not wait, so that several can work at once. `answer` gives the tally."""
        self.wait_until_ready()
        self._seconds = seconds
        try:
            self.process.write(f"{order} {seconds}\n")
        except BrokenPipeError:
            raise LabError(f"lab-crowd in {self.node} has ended: "
                           f"{self.process.wait(check=False)}") from None

    def answer(self) -> Tally:
        return Tally(**json.loads(self.process.readline(self._seconds + GRACE)))

    def start(self, patience: float = 60) -> Tally:
        """Returns when the load has settled, or after `patience`. It goes on either way."""
        self.order("start", patience)
        return self.answer()

    def measure(self, seconds: float) -> Tally:
        """With new sockets, which it closes. Tries that have begun may end after `seconds`."""
        self.order("measure", seconds)
        return self.answer()

    def report(self) -> Tally:
        self.order("report")
        return self.answer()

    def resume(self) -> Tally:
        """Stalled clients read again, or a server reads its unheard streams."""
        self.order("resume")
        return self.answer()

    def stop(self) -> Tally:
        """Returns when its sockets are closed. It can be started again."""
        self.order("stop")
        return self.answer()


def _started(serving: Crowd) -> Crowd:
    try:
        serving.start()
    except BaseException:
        serving.process.kill()
        raise
    return serving


def server(node: Node, port: int, host: str = "::", backlog: int = 4096,
           prefix: Sequence[str] = (), buffers: int = 0) -> Crowd:
    """Listens already, for `streams`, `callers` and `trips`. `prefix` is a command to run under.

    `buffers` fixes each socket's SO_SNDBUF and SO_RCVBUF. `outside` shares dom0's kernel, so
    without it a server's queues there can use up dom0's socket memory, as a real host's cannot.
    """
    return _started(Crowd(node, "serve", prefix, host=host, port=port, backlog=backlog,
                          buffers=buffers))


def udp_server(node: Node, port: int, ports: int = 1, host: str = "::") -> Crowd:
    """Echoes already, on `ports` ports from `port` up."""
    return _started(Crowd(node, "answer", host=host, port=port, ports=ports))


def streams(node: Node, host: str, port: int, count: int = 1, mode: Mode = "down",
            receive_buffer: int = 0) -> Crowd:
    """Endless streams. Bytes flow once all have connected; one that breaks is not replaced."""
    return Crowd(node, "streams", host=host, port=port, count=count, mode=mode,
                 receive_buffer=receive_buffer)


def callers(node: Node, host: str, port: int, *, clients: int = 1, ports: int = 1, size: int = 100,
            rest: float = 0, patience: float = 5, tries: int = 0) -> Crowd:
    """Each client connects, has `size` bytes echoed if any, closes, rests, and calls the next port.

    They end after `tries` in all, if that is not 0.
    """
    return Crowd(node, "call", host=host, port=port, clients=clients, ports=ports, size=size,
                 rest=rest, patience=patience, tries=tries)


def trips(node: Node, host: str, port: int, *, size: int = 100, rest: float = 0,
          patience: float = 5, tries: int = 0) -> Crowd:
    """Round trips on one connection, which is replaced if it fails."""
    return Crowd(node, "call", host=host, port=port, keep=1, size=size, rest=rest,
                 patience=patience, tries=tries)


def askers(node: Node, host: str, port: int, *, clients: int = 1, sockets: int = 1, ports: int = 1,
           size: int = 64, rest: float = 0, patience: float = 3, tries: int = 0) -> Crowd:
    """UDP queries, `clients` at once, by `sockets` in turn, or by a new one each if that is 0.

    When every socket has asked one port, they ask the next. The sockets stay open after `tries`.
    """
    return Crowd(node, "ask", host=host, port=port, clients=clients, sockets=sockets, ports=ports,
                 size=size, rest=rest, patience=patience, tries=tries)
