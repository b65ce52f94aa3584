"""A Python prompt in a node, with libcircuit at hand. Each line of input is code, in JSON."""
import ast
import ctypes
import errno
import json
import os
import random
import select
import socket
import sys

library = ctypes.CDLL("/usr/local/lib/liblab-circuit.so")
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


class Mapped:
    def __init__(self, connection):
        self.socket, self.handle = connection, ctypes.c_void_p()
        checked(library.circuit_map(connection.fileno(), ctypes.byref(self.handle)))

    def close(self):
        library.circuit_unmap(self.handle)
        self.handle = None

    def _borrow(self, function, events, *arguments):
        data, length = ctypes.c_void_p(), ctypes.c_size_t()
        while (result := function(self.handle, *arguments, ctypes.byref(data),
                                  ctypes.byref(length))) == -errno.EAGAIN:
            if not checked(library.circuit_wait(self.handle, events, 30_000)):
                raise TimeoutError(errno.ETIMEDOUT, "no event")
        checked(result)
        return data.value, length.value

    def reserve(self, least=1):
        return self._borrow(library.circuit_reserve, select.POLLOUT, ctypes.c_size_t(least))

    def commit(self, length):
        checked(library.circuit_commit(self.handle, ctypes.c_size_t(length)))

    def peek(self):
        return self._borrow(library.circuit_peek, select.POLLIN)

    def consume(self, length):
        checked(library.circuit_consume(self.handle, ctypes.c_size_t(length)))

    def sendall(self, data):
        ctypes.memmove(self.reserve(len(data))[0], data, len(data))
        self.commit(len(data))

    def recv(self, most):
        address, length = self.peek()
        if address is None:
            return b""
        data = ctypes.string_at(address, min(length, most))
        self.consume(len(data))
        return data


def mappings():
    """Where this process has circuits, and how long each is."""
    with open("/proc/self/maps") as maps:
        bounds = [line.split()[0].split("-") for line in maps if "/dev/circuit" in line]
    return [(int(start, 16), int(end, 16) - int(start, 16)) for start, end in bounds]


def in_ring(address):
    return any(start <= address < start + length for start, length in mappings())


def listen(port):
    return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)


def udp(address, port=0):
    endpoint = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET,
                             socket.SOCK_DGRAM)
    endpoint.bind((address, port))
    return endpoint


PATTERN = random.Random(0).randbytes(251 * 1024) * 2


def pattern(position, length):
    return PATTERN[position % (len(PATTERN) // 2):][:length]


def send_pattern(ends, size, position=0):
    """Each piece goes by any of the ends, which are a socket and its mapping."""
    chance, last = random.Random(1), position + size
    while position < last:
        length = min(chance.choice([1, 700, 5000, 60_000, 1 << 17]), last - position)
        chance.choice(ends).sendall(pattern(position, length))
        position += length


def check_pattern(ends, size=None, position=0):
    """Returns the position that it has got to, at the size or the end of file."""
    chance, last = random.Random(2), position + (size or 1 << 62)
    while position < last:
        data = chance.choice(ends).recv(min(chance.choice([3, 4096, 100_000]), last - position))
        if not data:
            break
        assert data == pattern(position, len(data)), f"wrong bytes at {position}"
        position += len(data)
    return position


def run(code):
    *statements, last = ast.parse(code).body
    if not isinstance(last, ast.Expr):
        return exec(code, globals())
    exec(compile(ast.Module(statements, []), "<test>", "exec"), globals())
    return eval(compile(ast.Expression(last.value), "<test>", "eval"), globals())


for line in sys.stdin:
    try:
        answer = run(json.loads(line))
    except OSError as error:
        answer = errno.errorcode[error.errno]
    print(json.dumps(answer, default=lambda data: data.decode("latin-1")))
