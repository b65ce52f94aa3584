"""Half an hour of connections and of guests that come and go leaves nothing behind."""
import itertools
import time

import pytest
from census import daemon_bytes, kernel_census
from test_leaks import SERVER, descriptors, growth_beyond, held_in_xen
from traffic import ECHO_CLIENT, await_value, daemon_pids, echo, gauges, start, stats, zombies

PORT = 8100
SECONDS = 1800
CONNECTIONS = 100_000
BETWEEN_VISITORS = 120
# Objects of one kind, or heap bytes: what one connection in a hundred would leak at least.
ALLOWED = {"vm1": CONNECTIONS // 100, "vm2": CONNECTIONS // 100, "dom0": 32 * CONNECTIONS // 100}

# Spreads its connections over the time, and over the addresses. Each 500th grows its rings.
PACED_CLIENT = """
    import socket, sys, time
    port, count, seconds = map(int, sys.argv[1:4])
    began = time.monotonic()
    for number in range(count):
        if number % 50 == 0:
            time.sleep(max(0, began + seconds * number / count - time.monotonic()))
        data = bytes(100_000 if number % 1000 < 2 else 100)
        with socket.socket() as connection:
            connection.connect((sys.argv[4 + number % len(sys.argv[4:])], port))
            connection.sendall(data)
            assert connection.recv(len(data), socket.MSG_WAITALL) == data
"""


@pytest.mark.slow
def test_a_soak_leaves_nothing(lab, vm1, vm2, outside, dom0, background):
    def visit(destroyed):
        """A guest that calls and is called, and ends with those connections open."""
        guest.boot()
        with start(guest, SERVER, PORT), start(vm1, ECHO_CLIENT, guest.ipv4, PORT) as caller:
            guest.python(PACED_CLIENT, PORT, 20, 0, vm2.ipv4, outside.ipv4)
            assert echo(caller) == "ok"
            if not destroyed:
                dom0.run(["xl", "shutdown", "--wait", guest.name])
            guest.destroy()

    def held():
        return {"vm1": gauges(vm1), "vm2": gauges(vm2), "descriptors": descriptors(dom0),
                "operator": [dom0.admin("status")[name] for name in ("circuits", "links")],
                "xen": [held_in_xen(dom0, node) for node in (vm1, vm2)],
                "dom0": dom0.run("grep -c evtchn /proc/interrupts").stdout,
                "zombies": zombies(dom0), "daemons": daemon_pids(dom0)}

    def memory():
        return {"vm1": kernel_census(vm1), "vm2": kernel_census(vm2), "dom0": daemon_bytes(dom0)}

    def leaks():
        return {node: grown for node, now in memory().items()
                if (grown := growth_beyond(ALLOWED[node], taken[node], now))}

    servers = vm2, outside
    for server in servers:
        background(start(server, SERVER, PORT))
    addresses = [server.ipv4 for server in servers]
    guest = lab.stopped(memory=192)
    # The links, and the allocators' first slabs.
    visit(destroyed=True)
    vm1.python(PACED_CLIENT, PORT, 200, 0, *addresses)
    for node in vm1, vm2:
        await_value(lambda: stats(node)["circuits"], 0)
    taken = memory()  # This takes seconds, in which the last grants are given back.
    before, connects = held(), stats(vm1)["tcp_connects"]

    began = time.monotonic()
    client = background(vm1.spawn_python(PACED_CLIENT, PORT, CONNECTIONS, SECONDS, *addresses))
    for visits in itertools.count(1):
        visit(destroyed=visits % 2)
        next_visit = began + visits * BETWEEN_VISITORS
        if next_visit >= began + SECONDS or not client.running():
            break
        time.sleep(max(0, next_visit - time.monotonic()))
    client.wait(timeout=SECONDS)

    assert stats(vm1)["tcp_connects"] - connects == CONNECTIONS + visits
    await_value(held, before)
    print(f"{visits} guests in {time.monotonic() - began:.0f} s; {before}")
    await_value(leaks, {})
