"""The half of an actor that runs in a node. Each line of input calls one of the public functions.

A server greets each client with its own name and the client's address, and then echoes.
"""
import contextlib
import errno
import json
import os
import socket
import sys
import threading
import time

NAME = sys.argv[1]
KINDS = {"tcp": socket.SOCK_STREAM, "udp": socket.SOCK_DGRAM}
IP_RECVERR = 11
BLOCK = os.urandom(1 << 14)

servers = {}
callers = []
transfers = []  # For each, {"rounds": N}, and "end" once it has ended.
endings = {}  # By port, how each connection that was served there has ended.


def _in_background(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def _outcome(function, *arguments, **options):
    try:
        return function(*arguments, **options)
    except EOFError:
        return "end of file"
    except TimeoutError:
        return "silence"
    except socket.gaierror:
        return "unknown name"
    except OSError as error:
        return errno.errorcode[error.errno]


def _socket(address, proto, multipath=False):
    return socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, KINDS[proto],
                         socket.IPPROTO_MPTCP if multipath else 0)


def _greeting(client):
    return f"{NAME} sees {client[0].removeprefix('::ffff:')}".ljust(64).encode()


def _receive(connection, size):
    data = b""
    while len(data) < size:
        if not (more := connection.recv(size - len(data))):
            raise EOFError
        data += more
    return data


def _echo(connection, client):
    connection.sendall(_greeting(client))
    while data := connection.recv(1 << 16):
        connection.sendall(data)
    raise EOFError


def _serve_client(connection, client, ends):
    with connection:
        ends.append(_outcome(_echo, connection, client))


def _serve(server, ends):
    with contextlib.suppress(OSError):
        while server.type == socket.SOCK_STREAM:
            _in_background(_serve_client, *server.accept(), ends)
        while client := server.recvfrom(2048)[1]:
            server.sendto(_greeting(client), client)


@contextlib.contextmanager
def _call(address, port, proto, patience, source, stay):
    with _socket(address, proto) as connection:
        connection.settimeout(patience)
        if source:
            connection.bind((source, 0))
        connection.connect((address, port))
        yield connection
        if stay:
            callers.append(connection.dup())


def _exchange(connection):
    connection.sendall(BLOCK)
    assert _receive(connection, len(BLOCK)) == BLOCK


def serve(port, proto="tcp", address="::", multipath=False, congestion=None):
    with contextlib.ExitStack() as unless_it_works:
        server = unless_it_works.enter_context(_socket(address, proto, multipath))
        if congestion:
            server.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
        if proto == "tcp":
            server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.bind((address, port))
        if proto == "tcp":
            server.listen(64)
        unless_it_works.pop_all()
    servers[port, proto] = server, _in_background(_serve, server, endings.setdefault(port, []))
    return "serving"


def stop(port, proto="tcp"):
    server, thread = servers.pop((port, proto))
    # Wakes the thread, whose call would keep the socket open. For UDP it also fails.
    with contextlib.suppress(OSError):
        server.shutdown(socket.SHUT_RDWR)
    thread.join()
    server.close()


def visit(address, port, proto="tcp", patience=20, source=None, stay=False, all_errors=False):
    """Linux tells a UDP socket of an unreachable host only if it asks for `all_errors`."""
    with _call(address, port, proto, patience, source, stay) as connection:
        if all_errors:
            connection.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
        if proto == "udp":
            connection.send(b"hello")
        greeting = _receive(connection, 64)
        if proto == "tcp":
            _exchange(connection)
    return greeting.decode().strip()


def ask_again():
    """Sends on the latest UDP socket that stayed."""
    callers[-1].settimeout(2)
    callers[-1].send(b"hello")
    return _receive(callers[-1], 64).decode().strip()


def handshake(address, port, patience=20, source=None):
    with _call(address, port, "tcp", patience, source, stay=True):
        return "connected"


def keep_busy():
    """Keeps bytes moving over the latest connection that stayed, and returns a key for it."""
    connection, state = callers[-1], {"rounds": 0}
    connection.settimeout(None)

    def transfer():
        while True:
            _exchange(connection)
            state["rounds"] += 1
            time.sleep(0.1)  # The lab has little processor time to spare.

    _in_background(lambda: state.update(end=_outcome(transfer)))
    transfers.append(state)
    return len(transfers) - 1


def state_of(key):
    """Waits for a whole further exchange, or for the end."""
    state, deadline = transfers[key], time.monotonic() + 20
    goal = state["rounds"] + 2
    while "end" not in state and state["rounds"] < goal and time.monotonic() < deadline:
        time.sleep(0.05)
    return state.get("end", "flowing" if state["rounds"] >= goal else "stalled")


def endings_at(port):
    return endings[port]


def seconds_to_echo(size):
    """Over the latest connection that stayed."""
    began = time.monotonic()
    for _ in range(size // len(BLOCK)):
        _exchange(callers[-1])
    return time.monotonic() - began


def resolve(name, family="AF_INET"):
    return socket.getaddrinfo(name, None, getattr(socket, family))[0][4][0]


def sent_by_circuit():
    with open("/proc/net/circuit/stats") as stats:
        values = dict(map(str.split, stats))
    return int(values["bytes_sent"]) + int(values["datagrams_sent"])


def close_all():
    for port, proto in list(servers):
        stop(port, proto)
    while callers:
        with contextlib.suppress(OSError), callers.pop() as connection:
            connection.shutdown(socket.SHUT_RDWR)
    endings.clear()


for line in sys.stdin:
    name, arguments, options = json.loads(line)
    print(json.dumps(_outcome(globals()[name], *arguments, **options)))
