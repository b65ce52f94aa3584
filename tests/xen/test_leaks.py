"""Everything that a connection or the module takes is given back."""
import re

import pytest
from census import daemon_bytes, kernel_census
from traffic import ECHO_CLIENT, ECHO_SERVER, await_value, daemon_pids, echo, gauges, start, stats
from xenlab import debug

PORT = 7400
# For each connection that a node has served, it may have kept less than this. The least that can
# leak is one slab object or page in a kernel, and 32 bytes in a daemon.
KERNEL_OBJECTS, HEAP_BYTES = 0.5, 16
# Of one kind: what a quiet guest's other activity leaves for long.
STRAY_OBJECTS = 50

SERVER = """
    import socket, sys
    listener = socket.create_server(("", int(sys.argv[1])))
    print("ready")
    while True:
        with listener.accept()[0] as connection:
            while data := connection.recv(1 << 17):
                connection.sendall(data)
"""
# Each hundredth connection grows both its rings.
CLIENT = """
    import socket, sys
    for number in range(int(sys.argv[3])):
        data = bytes(100_000 if number % 100 == 0 else 100)
        with socket.socket() as connection:
            connection.connect((sys.argv[1], int(sys.argv[2])))
            connection.sendall(data)
            assert connection.recv(len(data), socket.MSG_WAITALL) == data
"""


def held_in_xen(dom0, guest):
    """As the hypervisor sees it: open event channels, and pages of the guest that others map."""
    domid = dom0.domid(guest)
    channels = dom0.run(f"/usr/lib/xen-4.17/bin/lsevtchn {domid}").stdout.splitlines()
    dump = dom0.run("xl dmesg -c >/dev/null; xl debug-keys g; xl dmesg", timeout=300).stdout
    table = re.search(rf"grant-table for remote d{domid} .*?(?=grant-table for|\Z)", dump, re.S)
    return {"channels": len(channels), "mapped": len(re.findall(r"\) \[0x\w+\] ", table[0]))}


def descriptors(dom0):
    return [int(dom0.run(f"ls /proc/{pid}/fd | wc -l").stdout) for pid in daemon_pids(dom0)]


def growth_beyond(allowed, before, now):
    return {kind: now[kind] - before[kind] for kind in now if now[kind] - before[kind] >= allowed}


@pytest.mark.parametrize("total", [1000, pytest.param(5000, marks=pytest.mark.slow)])
def test_many_connections_leave_nothing(total, vm1, vm2, outside, dom0, background):
    def connect(count):
        for server in vm2, outside:
            vm1.python(CLIENT, server.ipv4, PORT, count // 2, timeout=600)
        for guest in vm1, vm2:
            await_value(lambda: stats(guest)["circuits"], 0)

    def held():
        return {"vm1": gauges(vm1), "vm2": gauges(vm2), "descriptors": descriptors(dom0),
                "circuits": dom0.admin("status")["circuits"], "xen": held_in_xen(dom0, vm1)}

    def memory():
        # ASan has a heap of its own.
        return {"vm1": kernel_census(vm1), "vm2": kernel_census(vm2),
                "dom0": {} if debug.enabled() else daemon_bytes(dom0)}

    def leaks():
        now = memory()
        return {node: grown for node in now
                if (grown := growth_beyond(allowed[node], taken[node], now[node]))}

    served = total // 2  # By vm2, and by the proxy.
    allowed = {"vm1": KERNEL_OBJECTS * served, "vm2": KERNEL_OBJECTS * served,
               "dom0": HEAP_BYTES * served}
    for server in vm2, outside:
        background(start(server, SERVER, PORT))
    connect(200)  # The links, and the allocators' first slabs.
    before = held()
    taken = memory()
    connects = stats(vm1)["tcp_connects"]
    connect(total)
    assert stats(vm1)["tcp_connects"] - connects == total
    await_value(held, before)
    await_value(leaks, {})


def test_an_idle_ring_shrinks(vm1, vm2, background):
    background(start(vm2, ECHO_SERVER, PORT))
    client = background(start(vm1, ECHO_CLIENT, vm2.ipv4, PORT))
    await_value(lambda: stats(vm1)["circuits"], 1)
    idle = [gauges(vm1), gauges(vm2)]
    for _ in range(2):
        grown = stats(vm1)["rings_grown"]
        assert echo(client, 4) == "ok"
        assert stats(vm1)["rings_grown"] >= grown + 2
        await_value(lambda: [gauges(vm1), gauges(vm2)], idle)


def test_a_writer_gets_by_when_growth_is_refused(vm1, vm2, outside, background):
    vm1.run("echo 0 >/sys/module/xen_circuit/parameters/ring_kib")
    try:
        before = stats(vm1)["rings_grown"]
        for server in vm2, outside:
            background(start(server, ECHO_SERVER, PORT))
            assert echo(background(start(vm1, ECHO_CLIENT, server.ipv4, PORT))) == "ok"
        assert stats(vm1)["rings_grown"] == before
    finally:
        vm1.run("echo 2048 >/sys/module/xen_circuit/parameters/ring_kib")


@pytest.mark.slow
def test_unloading_the_module_leaves_nothing(lab, vm2, outside, dom0, background):
    def use_and_unload():
        guest.reload_module()
        for server in vm2, outside:
            guest.python(CLIENT, server.ipv4, PORT, 5)
        guest.run("rmmod xen_circuit")

    def held():
        return {"xen": held_in_xen(dom0, guest), "peer": gauges(vm2),
                "descriptors": descriptors(dom0)}

    guest = lab.disposable()
    for server in vm2, outside:
        background(start(server, SERVER, PORT))
    guest.run("python3 -c 'import socket'; rmmod xen_circuit")
    before = held()
    use_and_unload()
    memory = kernel_census(guest)
    for _ in range(3):
        use_and_unload()
    await_value(held, before)
    await_value(lambda: growth_beyond(STRAY_OBJECTS, memory, kernel_census(guest)), {})
    assert "g.e." not in guest.run("dmesg").stdout  # A grant left to the kernel's own reaper.
    guest.reload_module()
