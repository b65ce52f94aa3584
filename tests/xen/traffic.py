"""Traffic and measurements that several tests share."""
import contextlib
import textwrap

from xenlab.node import wait_until

GAUGES = ("links", "circuits", "event_channels", "granted_pages", "mapped_pages",
          "send_queue_bytes", "receive_queue_bytes")

# Echoes each connection, IPv4 or IPv6, in a thread of its own.
ECHO_SERVER = """
    import socket, sys, threading
    def echo(connection):
        with connection:
            try:
                while data := connection.recv(1 << 17):
                    connection.sendall(data)
            except OSError:
                pass
    listener = socket.create_server(("::", int(sys.argv[1])), family=socket.AF_INET6,
                                    dualstack_ipv6=True, backlog=512)
    print("ready")
    while True:
        threading.Thread(target=echo, args=(listener.accept()[0],), daemon=True).start()
"""

# For each line of input, has that many MiB echoed over one connection and checks them.
ECHO_CLIENT = """
    import errno, os, socket, sys
    connection = socket.create_connection((sys.argv[1], int(sys.argv[2])))
    block = os.urandom(1 << 16)
    print("ready")
    for line in sys.stdin:
        try:
            for _ in range(int(line) * 16):
                connection.sendall(block)
                assert connection.recv(len(block), socket.MSG_WAITALL) == block
            print("ok")
        except OSError as error:
            print(errno.errorcode[error.errno])
"""

CONNECT = """
    import errno, socket, sys
    try:
        socket.create_connection((sys.argv[1], int(sys.argv[2])), float(sys.argv[3])).close()
        print("connected")
    except TimeoutError:
        print("silence")
    except OSError as error:
        print(errno.errorcode[error.errno])
"""


def start(node, code, *arguments):
    """Runs Python that prints "ready" first, and returns once it has."""
    process = node.spawn_python(textwrap.dedent(code), *arguments)
    assert process.readline() == "ready"
    return process


def echo(client, mebibytes=1):
    client.write(f"{mebibytes}\n")
    return client.readline()


def try_connect(node, address, port, patience=20):
    return node.python(CONNECT, address, port, patience).stdout.strip()


def stats(guest):
    return guest.counters()


def gauges(guest):
    now = stats(guest)
    return {name: now[name] for name in GAUGES}


def await_value(measure, expected, timeout=30):
    """Waits for a value that takes a moment to settle, and shows the last one if it does not."""
    with contextlib.suppress(Exception):
        return wait_until(lambda: measure() == expected, "the value", timeout)
    value = measure()
    assert value == expected, f"{value!r} is not {expected!r}"


@contextlib.contextmanager
def paused(dom0, guest):
    dom0.run(["xl", "pause", guest.name])
    try:
        yield
    finally:
        dom0.run(["xl", "unpause", guest.name])


def daemon_pids(dom0):
    shown = dom0.run("systemctl show --value -p MainPID circuit-operator circuit-proxy").stdout
    return [int(pid) for pid in shown.split()]


def zombies(dom0):
    return [line for line in dom0.run(["xl", "list"]).stdout.splitlines() if "(null)" in line]
