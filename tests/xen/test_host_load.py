"""Ordinary load on the daemons: it harms no other traffic, and a VM holds only its share of dom0.

The benchmark `fairness` measures the speeds.
"""
import contextlib

import pytest
from live_policy import LAB_POLICY, LimitEvents, share
from traffic import await_value, paused, stats
from xenlab import crowd

PORT, LOAD_PORT, CLOSED_PORT, SHARED_PORT = 7150, 7151, 7152, 7153
PEER_PORT, SCANNED_PORT = 20000, 26000
SOCKET_MEMORY = "reached the limit on the host's socket memory"


@pytest.fixture(scope="module", autouse=True)
def servers(lab, outside):
    with (crowd.server(outside, PORT), crowd.server(outside, LOAD_PORT, buffers=20_000),
          crowd.server(lab.standard(2), PORT)):
        yield


@pytest.fixture
def limits(dom0, vm1):
    """Afterwards the load's circuits are gone, so that they weigh on no later test."""
    before = stats(vm1)["circuits"]
    yield LimitEvents(dom0, vm1)
    await_value(lambda: stats(vm1)["circuits"] <= before, True, 90)


def finishes(guest, bystander):
    """The bystander has a number of tries, and all of them succeed over circuits."""
    before = stats(guest)["bytes_received"]
    with bystander:
        tally = bystander.start()
    assert tally.settled and tally.done > 0 and tally.harm == 0, tally
    assert stats(guest)["bytes_received"] - before >= tally.bytes > 0


def is_under_pressure(dom0):
    words = dom0.run("cat /proc/sys/net/ipv4/tcp_mem /proc/net/sockstat").stdout.split()
    return int(words[words.index("mem") + 1]) >= int(words[1])


def await_serving(dom0, ports):
    await_value(lambda: [one["state"] for one in dom0.admin("ports")[0]["holders"]],
                ["serving"] * ports)


def await_stillness(streams):
    await_value(lambda: streams.report().bytes, 0, 60)


@pytest.mark.parametrize("mode", ["stalled", pytest.param("unheard", marks=pytest.mark.slow)])
def test_stalled_clients_of_one_vm_leave_dom0_its_socket_memory(mode, policy, limits, vm1, vm2,
                                                                outside, dom0):
    policy.load(share("fixed", SHARED_PORT, "vm:vm1"), LAB_POLICY)
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(crowd.server(vm1, SHARED_PORT))
        await_serving(dom0, 1)
        # An uploader's own queue is dom0's memory too, so there are fewer of those.
        count = 1000 if mode == "stalled" else 30
        clients = stack.enter_context(
            crowd.streams(outside, dom0.ipv4, SHARED_PORT, count, mode, receive_buffer=8192))
        tally = clients.start()
        assert (tally.done, tally.harm) == (count, 0), tally
        await_stillness(server if mode == "stalled" else clients)
        assert not is_under_pressure(dom0)
        finishes(vm2, crowd.trips(vm2, outside.ipv4, PORT, size=4000, tries=10))
        assert clients.report().harm == 0
        limits.await_one(SOCKET_MEMORY)


@pytest.mark.slow
def test_the_streams_of_a_paused_vm_hold_only_its_share_and_all_go_on(limits, vm1, vm2, outside,
                                                                      dom0):
    def moving():
        tally = streams.report()
        assert tally.harm == 0, tally
        return tally.moving

    with crowd.streams(vm1, outside.ipv4, LOAD_PORT, 20, "echo") as streams:
        assert streams.start().harm == 0
        await_value(moving, 20)
        with paused(dom0, vm1):
            finishes(vm2, crowd.trips(vm2, outside.ipv4, PORT, size=4000, tries=50))
        streams.report()
        await_value(moving, 20)


def test_a_vms_busy_streams_leave_another_its_turns(limits, vm1, vm2, outside):
    with crowd.streams(vm1, outside.ipv4, LOAD_PORT, 200, "echo") as streams:
        assert streams.start().harm == 0
        finishes(vm2, crowd.callers(vm2, outside.ipv4, PORT, tries=20))
        assert streams.report().harm == 0


@pytest.mark.parametrize("target, ports", [
    ("vm2", 1), pytest.param("outside", 1, marks=pytest.mark.slow),
    pytest.param("vm2", 3000, marks=pytest.mark.slow)])
def test_failing_calls_are_slowed_and_the_same_vms_good_ones_are_not(target, ports, request, limits,
                                                                     vm1):
    address = request.getfixturevalue(target).ipv4
    with (crowd.callers(vm1, address, PORT, rest=0.05) as good,
          crowd.callers(vm1, address, SCANNED_PORT, clients=300, ports=ports, size=0,
                        patience=60) as failing):
        good.start(0)
        failing.start(0)
        limits.await_one("rate of failed calls")
        finishes(vm1, crowd.callers(vm1, address, PORT, tries=50))
        assert good.report().harm == 0
        tally = failing.report()
        assert tally.lost == 0 and set(tally.errors) == {"ECONNREFUSED"}, tally


@pytest.mark.slow
def test_failing_calls_are_not_slowed_while_nobody_else_waits(limits, vm1, outside, dom0):
    await_value(lambda: [circuit for circuit in dom0.admin("circuits")
                         if circuit["from"]["vm"] and circuit["to"]["vm"]], [], 90)
    with crowd.callers(vm1, outside.ipv4, CLOSED_PORT, clients=4, size=0, tries=3000) as failing:
        assert failing.start().errors == {"ECONNREFUSED": 3000}
    assert limits.so_far() == set()


def test_a_socket_that_meets_new_peers_is_not_slowed(limits, vm1, vm2, outside):
    with (crowd.udp_server(outside, PEER_PORT, 3000),
          crowd.trips(vm2, outside.ipv4, PORT, rest=0.1) as other):
        other.start(0)
        finishes(vm1, crowd.askers(vm1, outside.ipv4, PEER_PORT, clients=64, ports=3000,
                                   tries=3000))
        assert other.report().harm == 0
    assert limits.so_far() == set()


@pytest.mark.slow
def test_idle_sockets_give_up_their_peers_to_new_ones(limits, vm1, outside):
    with (crowd.udp_server(outside, PEER_PORT, 4096),
          crowd.askers(vm1, outside.ipv4, PEER_PORT, clients=64, sockets=4, ports=4096,
                       tries=4 * 4096) as idle):
        tally = idle.start(120)
        assert (tally.done, tally.harm) == (4 * 4096, 0), tally
        finishes(vm1, crowd.askers(vm1, outside.ipv4, PEER_PORT, sockets=0, tries=20))
        limits.await_one("reached the limit on UDP peers")


@pytest.mark.slow
def test_past_clients_of_shared_ports_make_way_for_those_of_another(policy, limits, vm1, outside,
                                                                    dom0):
    policy.load(share("fixed", f"{SHARED_PORT}-{SHARED_PORT + 4}", "vm:vm1", "udp"), LAB_POLICY)
    with crowd.udp_server(vm1, SHARED_PORT, 5, "0.0.0.0"):
        await_serving(dom0, 5)
        with crowd.askers(outside, dom0.ipv4, SHARED_PORT, clients=32, sockets=4200, ports=4,
                          tries=4 * 4200) as past:
            tally = past.start(120)
            assert (tally.done, tally.harm) == (4 * 4200, 0), tally
        finishes(vm1, crowd.askers(outside, dom0.ipv4, SHARED_PORT + 4, sockets=0, tries=20))
        limits.await_one("reached the limit on UDP clients")
