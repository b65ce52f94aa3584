"""A writer, a reader and a meddler race on each socket, in guests with two vCPUs.

`lab-race` fails at a wrong byte, a hang, or an error on a connection that it has not cut.
"""
import contextlib
import random

import pytest
from faults import await_daemons
from traffic import await_value, daemon_pids, stats
from xenlab import crowd

PORT = 8600
WORKERS = 4
SHORT, LONG = 15, 400  # Connections in each of the three lanes.
PROXY_OPTIONS = "/etc/default/circuit-proxy"


def held_by(guest):
    now = stats(guest)
    return [now[name] for name in ("circuits", "send_queue_bytes", "receive_queue_bytes")]


@pytest.fixture(params=[pytest.param((SHORT, "6.1"), id="short"),
                        pytest.param((LONG, "6.12"), id="long", marks=pytest.mark.slow)])
def run(request):
    return request.param


@pytest.fixture
def pair(lab, run):
    """The long run has both kernels."""
    _, kernel = run
    if kernel == "6.1":
        return lab.guests(2, vcpus=2, vif=True)
    return [lab.guest(vcpus=2, vif=True, kernel=each) for each in ("6.1", kernel)]


@pytest.fixture
def race(run):
    """`race(servers, {guest: address})` has the guests call at once.

    It returns, for each guest, the bytes that were echoed and those that it took from circuits.
    """
    rounds, _ = run
    seed = random.randrange(1 << 30)

    def race_all(servers, addresses):
        before = {guest: stats(guest) for guest in addresses}
        with contextlib.ExitStack() as stack:
            serving = [stack.enter_context(crowd.server(node, PORT)) for node in servers]
            racers = [stack.enter_context(guest.spawn(
                ["lab-race", f"host={address}", f"port={PORT}", f"rounds={rounds}",
                 f"seed={seed + number}"]))
                for number, (guest, address) in enumerate(addresses.items())]
            echoed = [int(racer.wait(timeout=120 + 3 * rounds).stdout) for racer in racers]
            assert [server.stop().damaged for server in serving] == [0] * len(servers)
        assert all(echoed)
        for guest, then in before.items():
            await_value(lambda: held_by(guest), [0, 0, 0])
            assert stats(guest)["violations"] == then["violations"]
        return [(count, stats(guest)["bytes_received"] - before[guest]["bytes_received"])
                for guest, count in zip(addresses, echoed)]

    return race_all


@pytest.fixture
def proxy_with_workers(dom0):
    def restart_after(edit):
        dom0.run(f"{edit} && systemctl restart circuit-proxy")
        await_daemons(dom0)

    try:
        restart_after(f"echo 'OPTIONS=--workers {WORKERS}' >>{PROXY_OPTIONS}")
        _, proxy = daemon_pids(dom0)
        assert len(dom0.run(["ls", f"/proc/{proxy}/task"]).stdout.split()) > WORKERS
        yield
    finally:
        restart_after(f"sed -i '$d' {PROXY_OPTIONS}")


def test_threads_race_between_guests(pair, race):
    one, other = pair
    for echoed, by_circuit in race(pair, {one: other.ipv4, other: one.ipv6}):
        assert by_circuit >= echoed


def test_threads_race_through_the_proxys_workers(pair, outside, proxy_with_workers, race):
    one, other = pair
    for echoed, by_circuit in race([outside], {one: outside.ipv6, other: outside.ipv4}):
        assert by_circuit >= echoed


@pytest.mark.slow
def test_threads_race_over_loopback_circuits(pair, race):
    guest = pair[-1]
    try:
        guest.run("/usr/local/lib/lab/guest-reload loopback=circuit")
        [(echoed, by_circuit)] = race([guest], {guest: "127.0.0.1"})
    finally:
        guest.run("/usr/local/lib/lab/guest-reload")
    assert by_circuit >= echoed


@pytest.mark.slow
@pytest.mark.parametrize("run", [(SHORT, "6.1")], ids=["short"])
def test_threads_race_over_a_vif(pair, race):
    """The control, which shows that the others ask only for what Linux's own stack does."""
    one, other = pair
    for _, by_circuit in race(pair, {one: other.vif_address, other: one.vif_address}):
        assert by_circuit == 0
