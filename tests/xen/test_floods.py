"""While one guest floods, two others go on connecting and transferring, and nothing piles up.

The benchmark `fairness` measures how much they keep.
"""
import time

import pytest
from live_policy import LAB_POLICY, LimitEvents, share
from rogue import ECHO_PORT, PORT, REJECTED_PORT
from traffic import await_value, stats

pytest_plugins = ["rogue_fixtures"]
pytestmark = pytest.mark.usefixtures("no_harm")

CLOSED_PORT = PORT
SHARED_PORT = PORT + 1
CONNECTIONS = 5
NOBODYS_ADDRESS = "198.51.100.99"


def quick(*case):
    return pytest.param(*case, id="-".join(map(str, case[:3])))


def slow(*case):
    return pytest.param(*case, id="-".join(map(str, case[:3])), marks=pytest.mark.slow)


@pytest.mark.parametrize("flood, target, port, limit", [
    quick("flood-calls", "vm2", REJECTED_PORT, "failed calls"),
    slow("flood-calls", "vm2", CLOSED_PORT, "failed calls"),
    slow("flood-calls", "outside", CLOSED_PORT, "failed calls"),
    slow("flood-calls", "vm2", ECHO_PORT, "failed calls"),
    slow("flood-calls", "outside", ECHO_PORT, "failed calls"),
    quick("flood-control-events", "vm2", PORT, "idle events"),
    slow("flood-control-messages", "vm2", PORT, "messages that do nothing"),
    slow("flood-claims", "vm2", SHARED_PORT, "claims"),
    slow("flood-xenstore", "vm2", PORT, "xenstore writes"),
    slow("flood-reconnects", "outside", CLOSED_PORT, "xenstore writes"),
    quick("flood-link-events", "outside", ECHO_PORT, "events and messages that move no bytes"),
    slow("flood-bells", "outside", ECHO_PORT, "events and messages that move no bytes"),
    slow("flood-idle-bells", "outside", ECHO_PORT, "events and messages that move no bytes"),
    slow("flood-link-messages", "outside", ECHO_PORT, "events and messages that move no bytes"),
    slow("flood-rings", "outside", ECHO_PORT, "events and messages that move no bytes"),
    slow("flood-udp-peers", "outside", PORT, "refused UDP peers")])
def test_a_daemon_slows_a_flood_down(flood, target, port, limit, request, rogue, bystander, dom0):
    if port == SHARED_PORT:
        request.getfixturevalue("policy").load(share("dynamic", port, "tag:lab"), LAB_POLICY)
    limits = LimitEvents(dom0, rogue.guest)
    with rogue.running(flood, request.getfixturevalue(target), port):
        limits.await_one(f"rate of {limit}")
        bystander.check(CONNECTIONS)


@pytest.mark.parametrize("flood, counter", [
    quick("flood-link-messages", "limits_reached"),
    slow("flood-rings", "limits_reached"),
    slow("flood-link-events", "event_pauses"),
    slow("flood-idle-bells", "event_pauses"),
    slow("flood-false-progress", "event_pauses"),
    slow("flood-bells", "event_pauses")])
def test_a_module_slows_a_flood_down(flood, counter, rogue, bystander, vm2):
    before = stats(vm2)[counter]
    with rogue.running(flood, vm2, ECHO_PORT):
        await_value(lambda: stats(vm2)[counter] > before, True)
        bystander.check(CONNECTIONS)


@pytest.mark.parametrize("flood, source, counter, line", [
    pytest.param("flood-reconnects", None, "violations", "broke the protocol", id="violations"),
    pytest.param("flood-calls", NOBODYS_ADDRESS, "rejected", "not its address", id="addresses",
                 marks=pytest.mark.slow)])
def test_an_offence_is_logged_once_a_minute(flood, source, counter, line, rogue, bystander, vm2,
                                            dom0):
    def offences():
        counters = rogue.as_listed(dom0)["counters"]
        return (counters | counters["connects"])[counter]

    def lines():
        journal = dom0.run("journalctl --sync; journalctl -q -o cat -u circuit-operator").stdout
        return sum(line in one and f'"{rogue.guest.name}"' in one for one in journal.splitlines())

    offences_before, lines_before, began = offences(), lines(), time.monotonic()
    with rogue.start(flood, vm2, CLOSED_PORT, source):
        await_value(lambda: offences() >= offences_before + 8, True)
        bystander.check(CONNECTIONS)
    assert 1 <= lines() <= lines_before + 1 + (time.monotonic() - began) // 60


@pytest.mark.slow
@pytest.mark.parametrize("target", ["vm2", "outside"])
def test_a_caller_that_reads_no_answers_gets_no_further(target, request, rogue, bystander, dom0):
    def calls():
        return rogue.as_listed(dom0)["counters"]["connects"]["accepted"] - before

    def has_stopped():
        so_far = calls()
        bystander.check(CONNECTIONS)
        return calls() == so_far

    before = rogue.as_listed(dom0)["counters"]["connects"]["accepted"]
    with rogue.running("flood-unread", request.getfixturevalue(target), ECHO_PORT):
        await_value(has_stopped, True)
        # Those whose answers make up 64 KiB.
        assert 500 < calls() < 1000
