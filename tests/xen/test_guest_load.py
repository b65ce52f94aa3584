"""Ordinary load in a guest: what stalls gives way, and nothing is refused that a vif would carry.

The benchmark `fairness` measures the speeds.
"""
import time

import faults
import pytest
from traffic import await_value, paused, stats, try_connect
from xenlab import crowd

PORT = 7100
MIB = 1 << 20
# Of the large rings with one peer, and with the pages of a new link.
HALF_THE_RING_PAGES = 6144 + 6

# Accepts nothing until it reads a line, and then all.
LATE_SERVER = """
    import resource, socket, sys
    resource.setrlimit(resource.RLIMIT_NOFILE, (1 << 14, 1 << 14))
    listener = socket.create_server(("", int(sys.argv[1])), backlog=8)
    print("ready")
    input()
    kept = []
    while True:
        kept.append(listener.accept()[0])
"""


@pytest.fixture(autouse=True)
def all_given_back(vm1, vm2):
    def held():
        return [stats(guest)[name] for guest in (vm1, vm2)
                for name in ("circuits", "send_queue_bytes", "receive_queue_bytes")]

    before = held()
    yield
    await_value(lambda: all(now <= then for now, then in zip(held(), before)), True)


def opened(load, count):
    tally = load.start()
    assert (tally.done, tally.harm) == (count, 0), tally


def large_ring_pages(guest, before):
    now = stats(guest)
    return (now["granted_pages"] - before["granted_pages"]
            - 2 * (now["circuits"] - before["circuits"]))


def ring_bytes(dom0, port):
    return [circuit["ring_bytes"] or 0 for circuit in dom0.admin("circuits")
            if circuit["to"]["port"] == port]


# The reader that stalls is the ring's owner, its mapper, or the proxy.
@pytest.mark.parametrize("server, mode", [
    ("vm2", "stalled"), pytest.param("vm2", "unheard", marks=pytest.mark.slow),
    pytest.param("outside", "unheard", marks=pytest.mark.slow)])
def test_stalled_rings_yield_to_a_busy_one_and_lose_no_byte(server, mode, request, vm1, dom0):
    count = 110  # At 256 KiB each, more than half of what one peer may have.
    server = request.getfixturevalue(server)
    before = stats(vm1)
    with crowd.server(server, PORT) as slow_server, crowd.server(server, PORT + 1), \
            crowd.streams(vm1, server.ipv4, PORT, count, mode, receive_buffer=32768) as stalled:
        opened(stalled, count)
        await_value(lambda: stats(vm1)["rings_grown"] - before["rings_grown"] > count // 2, True)
        with crowd.streams(vm1, server.ipv4, PORT + 1, 1,
                           "down" if mode == "stalled" else "up") as busy:
            opened(busy, 1)
            await_value(lambda: ring_bytes(dom0, PORT + 1)[0] >= MIB, True)
            await_value(lambda: large_ring_pages(vm1, before) <= HALF_THE_RING_PAGES, True)
            assert busy.stop().harm == 0
        assert stats(vm1)["rings_shrunk"] > before["rings_shrunk"]

        reader = stalled if mode == "stalled" else slow_server
        tallies = [stalled.report(), reader.resume()]
        # The host's socket buffers make a stream's turns rare, so each look is longer.
        for seconds in 1, 2, 4, 8, 16, 32:
            time.sleep(seconds)
            tallies += [slow_server.report(), stalled.report()]
            if tallies[-1].moving == count and sum(tally.bytes for tally in tallies) > count * MIB:
                break
        assert (tallies[-1].moving, sum(tally.harm for tally in tallies)) == (count, 0), tallies


def test_large_datagrams_pass_beside_streams_that_have_filled_the_queues(vm1, vm2):
    with crowd.server(vm2, PORT), crowd.udp_server(vm2, PORT), \
            crowd.streams(vm1, vm2.ipv4, PORT, 500, "unheard") as stalled:
        opened(stalled, 500)
        await_value(lambda: stats(vm1)["send_queue_bytes"] > 30 * MIB, True)
        await_value(lambda: stalled.report().moving, 0)
        before = stats(vm1)["datagrams_received"]
        for size in 8000, 60000:
            with crowd.askers(vm1, vm2.ipv4, PORT, size=size, clients=2, tries=10) as askers:
                opened(askers, 10)
        assert stats(vm1)["datagrams_received"] - before == 20
        with crowd.callers(vm1, vm2.ipv4, PORT, size=4000, tries=3) as callers:
            opened(callers, 3)


def test_a_server_with_a_memory_limit_outlives_its_stalled_clients(vm1, vm2):
    group = "/run/test-cgroup/server"
    vm2.run(f"mkdir -p /run/test-cgroup && mount -t cgroup2 none /run/test-cgroup && "
            f"echo +memory >/run/test-cgroup/cgroup.subtree_control && mkdir {group} && "
            f"echo 48M >{group}/memory.max")
    confined = ["sh", "-c", f'echo $$ >{group}/cgroup.procs && exec "$@"', "sh"]
    try:
        with crowd.server(vm2, PORT, prefix=confined) as server, \
                crowd.streams(vm1, vm2.ipv4, PORT, 500, "stalled") as stalled:
            opened(stalled, 500)
            with crowd.callers(vm1, vm2.ipv4, PORT, size=4000, tries=20) as callers:
                opened(callers, 20)
            assert "oom_kill 0" in vm2.run(["cat", f"{group}/memory.events"]).stdout
            assert stats(vm2)["send_queue_bytes"] > 6 * MIB
            assert server.report().open > 500
            assert stalled.report().harm == 0
    finally:
        vm2.run(f"until rmdir {group}; do sleep 0.2; done; umount /run/test-cgroup", timeout=30)


@pytest.mark.slow
def test_calls_go_through_straight_after_the_proxy_has_died_under_large_rings(vm1, outside, dom0):
    before = stats(vm1)
    with crowd.server(outside, PORT), crowd.streams(vm1, outside.ipv4, PORT, 80, "echo") as busy, \
            crowd.callers(vm1, outside.ipv4, PORT, rest=0.02, patience=30) as callers:
        opened(busy, 80)
        await_value(lambda: large_ring_pages(vm1, before) > 8192, True)
        callers.start(0)
        faults.kill_daemon(dom0, "proxy")
        tallies = [callers.report()]
        await_value(lambda: tallies.append(callers.report()) or tallies[-1].done > 0, True)
        assert not any("ENOBUFS" in tally.errors for tally in tallies), tallies


@pytest.mark.slow
def test_a_call_goes_through_straight_after_thousands_have_closed(vm1, vm2, dom0):
    with crowd.server(vm2, PORT), crowd.callers(vm1, vm2.ipv4, PORT, tries=1, patience=60) as last:
        with crowd.Crowd(vm1, "call", host=vm2.ipv4, port=PORT, keep=1, clients=5000, tries=5000,
                         patience=120) as pool:
            tally = pool.start(120)
            assert (tally.open, tally.harm) == (5000, 0), tally
            last.wait_until_ready()
            with paused(dom0, vm2):
                pool.stop()
                assert last.start(1).harm == 0
        tallies = []
        await_value(lambda: tallies.append(last.report()) or tallies[-1].settled, True)
        assert (tallies[-1].errors, sum(tally.done for tally in tallies)) == ({}, 1)


@pytest.mark.slow
def test_more_udp_sockets_than_flows_all_get_their_answers(vm1, vm2):
    before = stats(vm1)["udp_flows"]
    with crowd.udp_server(vm2, PORT), \
            crowd.askers(vm1, vm2.ipv4, PORT, clients=32, sockets=4500, tries=7000,
                         patience=30) as askers:
        tally = askers.start(200)
        assert (tally.done, tally.harm) == (7000, 0), tally
    assert stats(vm1)["udp_flows"] - before >= 4500


def test_abandoned_calls_keep_no_place_in_a_backlog(vm1, vm2, dom0, background):
    server = background(vm2.spawn_python(LATE_SERVER, PORT))
    assert server.readline() == "ready"
    assert try_connect(vm1, vm2.ipv4, PORT) == "connected"
    with paused(dom0, vm2), \
            crowd.callers(vm1, vm2.ipv4, PORT, clients=50, patience=0.5, tries=50) as impatient:
        assert impatient.start().lost == 50
    assert try_connect(vm1, vm2.ipv4, PORT, 10) == "connected"


@pytest.mark.slow
def test_calls_wait_behind_a_full_backlog_however_many_they_are(vm1, vm2, background):
    count = 1200
    server = background(vm2.spawn_python(LATE_SERVER, PORT))
    assert server.readline() == "ready"
    before = stats(vm2)
    with crowd.callers(vm1, vm2.ipv4, PORT, clients=count, size=0, patience=100,
                       tries=count) as callers:
        assert callers.start(0).harm == 0
        await_value(lambda: stats(vm2)["circuits"] - before["circuits"] >= count - 9, True)
        server.write("\n")
        await_value(lambda: stats(vm2)["tcp_accepts"] - before["tcp_accepts"], count)
        assert callers.report().harm == 0
