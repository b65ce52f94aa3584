"""The lab's background process: QEMU's parent, which shares its one serial port among clients.

Usage: python3 -m xenlab.hub QEMU_COMMAND...
"""
import asyncio
import contextlib
import itertools
import signal
import socket
import sys
import time
from collections.abc import AsyncIterator

from .paths import HUB_SOCKET
from .wire import HEADER, TIMESPEC, Kind, frame


async def frames(reader: asyncio.StreamReader) -> AsyncIterator[tuple[int, int, int, bytes]]:
    with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
        while True:
            session, node, kind, length = HEADER.unpack(await reader.readexactly(HEADER.size))
            yield session, node, kind, await reader.readexactly(length)


class Hub:
    """Never waits to write: the sessions' windows bound what can be queued."""

    def __init__(self, dom0: asyncio.StreamWriter) -> None:
        self._dom0 = dom0
        self._nodes: set[int] = set()
        self._sessions: dict[int, tuple[int, asyncio.StreamWriter]] = {}
        self._numbers = itertools.count(1)

    async def serve_client(self, reader: asyncio.StreamReader,
                           client: asyncio.StreamWriter) -> None:
        session = next(self._numbers)
        async for _, node, kind, payload in frames(reader):
            if kind == Kind.LIST:
                client.write(frame(Kind.LIST, bytes(sorted(self._nodes))))
            elif kind == Kind.START and node in self._nodes:
                self._sessions[session] = (node, client)
            elif kind == Kind.START:
                client.write(frame(Kind.NODE_DOWN))
            if session in self._sessions:
                self._dom0.write(frame(kind, payload, self._sessions[session][0], session))
        if session in self._sessions:
            self._dom0.write(frame(Kind.KILL, b"", self._sessions.pop(session)[0], session))
        client.close()

    async def serve_dom0(self, reader: asyncio.StreamReader) -> None:
        async for session, node, kind, payload in frames(reader):
            if kind == Kind.NODE_UP:
                self._nodes.add(node)
                # A kernel that boots on a busy host loses seconds before it has a good clock.
                now = TIMESPEC.pack(*divmod(time.time_ns(), 10**9))
                self._dom0.write(frame(Kind.CLOCK, now, node))
            elif kind == Kind.NODE_DOWN:
                self._nodes.discard(node)
                for lost in [key for key, (at, _) in self._sessions.items() if at == node]:
                    self._sessions.pop(lost)[1].write(frame(Kind.NODE_DOWN))
            elif session in self._sessions:
                self._sessions[session][1].write(frame(kind, payload))
                if kind == Kind.EXIT:
                    del self._sessions[session]


async def main(qemu_command: list[str]) -> None:
    ours, theirs = socket.socketpair()
    with theirs:
        qemu = await asyncio.create_subprocess_exec(
            *qemu_command, "-chardev", f"socket,id=lab,fd={theirs.fileno()}",
            "-device", "virtio-serial", "-device", "virtserialport,chardev=lab,name=lab",
            pass_fds=[theirs.fileno()])
    try:
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, qemu.kill)
        reader, writer = await asyncio.open_unix_connection(sock=ours)
        hub = Hub(writer)
        await asyncio.start_unix_server(hub.serve_client, HUB_SOCKET)
        await hub.serve_dom0(reader)
    finally:
        with contextlib.suppress(ProcessLookupError):
            qemu.kill()
        await qemu.wait()
        HUB_SOCKET.unlink(missing_ok=True)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1:]))
