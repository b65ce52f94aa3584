"""A peer that stops without a word is noticed by the timers that would notice it over a vif."""
import json

import pytest
from traffic import ECHO_SERVER, await_value, daemon_pids, paused, start, stats

PORT = 7350
TIMED_OUT = "ETIMEDOUT"
# Each makes 3 s.
RETRIES = {"tcp_retries2": 3, "tcp_orphan_retries": 3}

# Echoes only after a line of input.
LATE_SERVER = """
    import socket, sys, threading
    def echo(connection):
        go.wait()
        try:
            while data := connection.recv(1 << 16):
                connection.sendall(data)
        except OSError:
            pass
    def serve():
        while True:
            threading.Thread(target=echo, args=(listener.accept()[0],)).start()
    listener, go = socket.create_server(("", int(sys.argv[1])), backlog=64), threading.Event()
    threading.Thread(target=serve).start()
    print("ready")
    input()
    go.set()
"""

# At the first line of input the peer has stopped, and at the second it runs again.
CLIENT = """
    import contextlib, errno, json, select, socket, sys, time
    TCP, port, names, hosts = socket.IPPROTO_TCP, int(sys.argv[1]), sys.argv[2], sys.argv[3:]

    def keep_alive(sock, count=2):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in ("IDLE", 1), ("INTVL", 1), ("CNT", count):
            sock.setsockopt(TCP, getattr(socket, "TCP_KEEP" + name), value)
    def user_timeout(sock):
        sock.setsockopt(TCP, socket.TCP_USER_TIMEOUT, 3000)
    def write(sock):
        sock.send(b"?")
    def fill(sock):
        with contextlib.suppress(BlockingIOError):
            while True:
                sock.send(bytes(1 << 16), socket.MSG_DONTWAIT)
    def call_again(sock):
        other = socks[sock.getpeername()[0], "SYN retries"] = socket.socket()
        other.setsockopt(TCP, socket.TCP_SYNCNT, 1)
        other.setblocking(False)
        other.connect_ex(sock.getpeername())
    def close(sock):
        fill(sock)
        sock.close()

    # What is done before the peer stops, and what afterwards.
    PLANS = {
        "keep-alive": ([keep_alive], []),
        "keep-alive with user timeout": ([lambda s: keep_alive(s, 100), user_timeout], []),
        "user timeout": ([user_timeout], [write]),
        "end of file": ([user_timeout], [lambda s: s.shutdown(socket.SHUT_WR)]),
        "retries": ([], [write]),
        "window probes": ([fill], []),
        "SYN retries": ([], [call_again]),
        "orphan": ([], [close]),
        "idle": ([user_timeout], []),
        "delivered": ([user_timeout, write], []),
    }
    SURVIVORS = "idle", "delivered"

    def act(phase):
        for (_, name), sock in list(socks.items()):
            for step in PLANS[name][phase]:
                step(sock)

    socks = {(host, name): socket.create_connection((host, port))
             for host in hosts for name in names.split(",")}
    act(0)
    time.sleep(1.5)
    print("ready")
    input()
    began, found = time.monotonic(), {host: {} for host in hosts}
    act(1)
    watched = {sock.fileno(): key for key, sock in socks.items() if sock.fileno() >= 0}
    poller = select.poll()
    for descriptor in watched:
        poller.register(descriptor, select.POLLERR)
    while (spent := time.monotonic() - began) < 60 and (
            spent < 4.5 or any(name not in SURVIVORS for _, name in watched.values())):
        for descriptor, _ in poller.poll(100):
            poller.unregister(descriptor)
            host, name = key = watched.pop(descriptor)
            error = errno.errorcode[socks[key].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)]
            early = PLANS[name][1] and time.monotonic() - began < 2.7
            found[host][name] = error + (" too early" if early else "")
    print(json.dumps(found))
    input()
    for host, name in watched.values():
        write(socks[host, name])
    print(json.dumps([name for host, name in watched.values() if socks[host, name].recv(1)]))
"""

FATAL = ["keep-alive", "keep-alive with user timeout", "user timeout", "end of file", "retries",
         "SYN retries"]
SURVIVORS = ["idle", "delivered"]


@pytest.fixture
def impatient(vm1):
    """vm1, with few retries."""
    names = [f"net.ipv4.{name}" for name in RETRIES]
    before = vm1.run(["sysctl", *names]).stdout
    vm1.run(["sysctl", *(f"{name}={value}" for name, value in zip(names, RETRIES.values()))])
    yield vm1
    vm1.run("sysctl --load=-", stdin=before)


def step(client):
    client.write("\n")
    return json.loads(client.readline())


def check_paused_peer(client_vm, server_vm, dom0, background, hosts, fatal):
    server = background(start(server_vm, LATE_SERVER, PORT))
    before = stats(client_vm)
    names = [*fatal, *SURVIVORS, "orphan"]
    client = background(start(client_vm, CLIENT, PORT, ",".join(names), *hosts))
    assert stats(client_vm)["tcp_connects"] - before["tcp_connects"] == len(names)
    with paused(dom0, server_vm):
        assert step(client) == {host: dict.fromkeys(fatal, TIMED_OUT) for host in hosts}
        await_value(lambda: stats(client_vm)["send_queue_bytes"], before["send_queue_bytes"])
    server.write("\n")
    assert step(client) == SURVIVORS * len(hosts)


def test_each_timer_notices_a_paused_vm_as_over_a_vif(impatient, vm2, dom0, background):
    check_paused_peer(impatient, vm2, dom0, background, [vm2.vif_address, vm2.ipv4], FATAL)


@pytest.mark.slow
def test_a_closed_window_does_not_hide_a_paused_vm(impatient, vm2, dom0, background):
    # Linux takes long enough over it to forget the neighbour, and would then name that error.
    neighbour = f"{vm2.vif_address} dev eth0"
    impatient.run(f"ip neighbour replace {neighbour} lladdr 00:16:3e:00:00:{vm2.number:02x}")
    try:
        check_paused_peer(impatient, vm2, dom0, background, [vm2.vif_address, vm2.ipv4],
                          ["window probes"])
    finally:
        impatient.run(f"ip neighbour delete {neighbour}")


@pytest.mark.slow
def test_each_timer_notices_a_stopped_proxy(impatient, outside, dom0, background):
    background(start(outside, ECHO_SERVER, PORT))
    client = background(start(impatient, CLIENT, PORT, ",".join(FATAL + SURVIVORS), outside.ipv4))
    proxy = daemon_pids(dom0)[1]
    dom0.run(["kill", "-STOP", proxy])
    try:
        assert step(client) == {outside.ipv4: dict.fromkeys(FATAL, TIMED_OUT)}
    finally:
        dom0.run(["kill", "-CONT", proxy])
    assert step(client) == SURVIVORS
