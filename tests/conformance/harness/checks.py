"""What cases assert and wait with. A wait has no limit of its own: the case's deadline ends it."""
import contextlib
import errno
import os
import random
import select
import signal
import socket
import struct
import threading
import time

from . import linux

KIB = 1 << 10
MIB = 1 << 20
QUIET = 0.05  # Seconds for which nothing must happen.

# Of prime length, so that no lost or repeated lap of a ring goes unseen.
_BLOCK = random.Random(0).randbytes(65521)
_EVENTS = {name: getattr(select, f"POLL{name}")
           for name in ("IN", "PRI", "OUT", "ERR", "HUP", "RDHUP")}


def pattern(length, offset=0):
    start = offset % len(_BLOCK)
    return (_BLOCK * ((start + length) // len(_BLOCK) + 1))[start:start + length]


def _brief(value):
    if isinstance(value, bytes) and len(value) > 40:
        return f"{len(value)} bytes from {value[:12]!r}"
    return repr(value)[:300]


def equal(got, wanted):
    assert got == wanted, f"got {_brief(got)}, wanted {_brief(wanted)}"


def fails(code, call, *arguments):
    try:
        got = _brief(call(*arguments))
    except OSError as error:
        if error.errno == code:
            return
        got = errno.errorcode.get(error.errno, error)
    raise AssertionError(f"got {got}, wanted {errno.errorcode[code]}")


def until(condition):
    while not condition():
        time.sleep(0.005)


@contextlib.contextmanager
def lasting(seconds):
    began = time.monotonic()
    yield
    took = time.monotonic() - began
    # The kernel counts in ticks, and the first may be nearly over.
    assert took > seconds * 0.9 - 0.01, f"over after {took:.3f} s, not {seconds} s"


def _poll(sock, names, seconds):
    poller = select.poll()
    poller.register(sock, sum(_EVENTS[name] for name in names))
    ready = poller.poll(None if seconds is None else seconds * 1000)
    return " ".join(name for name, bit in _EVENTS.items() if ready and ready[0][1] & bit)


def state(sock):
    """What poll says now, such as "IN OUT RDHUP"."""
    return _poll(sock, _EVENTS, 0)


def ready(sock, event, seconds=None):
    return event in _poll(sock, [event], seconds).split()


def wait(sock, event):
    """Sleeps in poll, so that a lost wake-up shows."""
    assert ready(sock, event), f"woken with {state(sock)!r}, wanted {event}"


def quiet(sock, event):
    assert not ready(sock, event, QUIET), f"{event} came too soon"


def arrived(sock, count):
    until(lambda: linux.ioctl(sock, linux.SIOCINQ) >= count)


def read(sock, count):
    """Fewer only at the end of the stream."""
    parts = []
    while count and (part := sock.recv(min(count, 256 * KIB))):
        parts.append(part)
        count -= len(part)
    return b"".join(parts)


def read_to_end(sock):
    return read(sock, 1 << 40)


def expect(sock, data):
    equal(read(sock, len(data)), data)


def ask(sock):
    """With `answer` at the other end, shows that a connection works both ways."""
    sock.sendall(b"question")
    expect(sock, b"answer")


def answer(sock):
    expect(sock, b"question")
    sock.sendall(b"answer")


def option(sock, name):
    return sock.getsockopt(socket.SOL_SOCKET, name)


def set_option(sock, name, value=1):
    sock.setsockopt(socket.SOL_SOCKET, name, value)


def set_timeout(sock, name, seconds):
    set_option(sock, name, struct.pack("ll", *divmod(round(seconds * 1e6), 1000000)))


def set_linger(sock, seconds):
    set_option(sock, socket.SO_LINGER, struct.pack("ii", 1, seconds))


def reset(sock):
    set_linger(sock, 0)
    sock.close()


def fill(sock):
    """Sends the pattern until a peer that is not reading takes no more, and returns how much."""
    total = 0
    while True:
        try:
            total += sock.send(pattern(64 * KIB, total), socket.MSG_DONTWAIT)
        except BlockingIOError:
            if not ready(sock, "OUT", 3 * QUIET):
                return total
        assert total < 64 * MIB, "the sender is never pushed back"


def controls(ancillary):
    return {(level, kind): data for level, kind, data in ancillary}


def number(data):
    return int.from_bytes(data, "little")


@contextlib.contextmanager
def catching(signum):
    """Gives a function that waits so many seconds for the signal, and says whether it came."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signum])
    signal.sigtimedwait([signum], 0)
    # It stays blocked, since a socket that is closed later may still raise it.
    yield lambda seconds=3600: signal.sigtimedwait([signum], seconds) is not None


class Background(threading.Thread):
    def __init__(self, call, *arguments):
        super().__init__(daemon=True)
        self._call = lambda: call(*arguments)
        self._value = self._failure = None
        self.start()

    def run(self):
        try:
            self._value = self._call()
        except Exception as failure:
            self._failure = failure

    def blocks(self):
        self.join(QUIET)
        return self.is_alive()

    def result(self):
        self.join()
        if self._failure:
            raise self._failure
        return self._value


def fork(call):
    """Runs the call in a child process, and returns a function that awaits its success."""
    pid = os.fork()
    if pid == 0:
        try:
            signal.alarm(300)
            call()
            os._exit(0)
        finally:
            os._exit(1)
    return lambda: equal(os.waitpid(pid, 0)[1], 0)
