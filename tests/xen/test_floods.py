"""While one guest floods, two others go on connecting and transferring, and nothing piles up.

The benchmark `fairness` measures how much they keep.
"""
import re

import pytest
from live_policy import LAB_POLICY
from rogue import ECHO_PORT, PORT, REJECTED_PORT
from traffic import await_value, stats

pytest_plugins = ["rogue_fixtures"]
pytestmark = pytest.mark.usefixtures("no_harm")

CLOSED_PORT = PORT
SHARED_PORT = PORT + 1
CONNECTIONS = 5


def quick(*case):
    return pytest.param(*case, id="-".join(map(str, case[:3])))


def slow(*case):
    return pytest.param(*case, id="-".join(map(str, case[:3])), marks=pytest.mark.slow)


def journal(dom0, unit, since):
    return dom0.run(f"journalctl -q -o cat -u {unit} --since @{since}").stdout.splitlines()


def now(dom0):
    return dom0.run("date +%s.%N").stdout.strip()


def limits_met(dom0, rogue, after):
    return {event["message"] for event in dom0.admin("events")
            if event["sequence"] > after and event["vm"] == rogue.guest.name}


@pytest.mark.parametrize("flood, target, port, limit", [
    quick("flood-calls", "vm2", REJECTED_PORT, "failed calls"),
    quick("flood-control-events", "vm2", PORT, "idle events"),
    slow("flood-control-messages", "vm2", PORT, "(messages|idle events)"),
    slow("flood-claims", "vm2", SHARED_PORT, "claims")])
def test_the_operator_slows_a_flood_down(flood, target, port, limit, request, rogue, bystander,
                                         dom0):
    if port == SHARED_PORT:
        request.getfixturevalue("policy").load(
            f'[[share]]\nports = {port}\nmode = "dynamic"\nvms = "tag:lab"\n', LAB_POLICY)
    after = max((event["sequence"] for event in dom0.admin("events")), default=0)
    with rogue.running(flood, request.getfixturevalue(target), port):
        await_value(lambda: any(re.search(f"rate of {limit}$", message or "")
                                for message in limits_met(dom0, rogue, after)), True)
        bystander.check(CONNECTIONS)


@pytest.mark.parametrize("flood, limit", [
    slow("flood-link-events", "move no bytes"),
    slow("flood-bells", "move no bytes"),
    slow("flood-idle-bells", "move no bytes"),
    slow("flood-link-messages", "move no bytes"),
    slow("flood-rings", "move no bytes")])
def test_the_proxy_slows_a_flood_down(flood, limit, rogue, bystander, outside, dom0):
    def lines():
        return [line for line in journal(dom0, "circuit-proxy", 0)
                if line.startswith(f"domain {domid}:") and limit in line]

    domid = dom0.domid(rogue.guest)
    with rogue.running(flood, outside, ECHO_PORT):
        await_value(lambda: bool(lines()), True)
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


@pytest.mark.parametrize("flood, target, port", [
    quick("flood-reconnects", "vm2", CLOSED_PORT),
    slow("flood-reconnects", "outside", CLOSED_PORT),
    slow("flood-xenstore", "vm2", PORT),
    # On a slow machine, a callee refuses too few calls a second for these to meet a rate.
    slow("flood-calls", "vm2", CLOSED_PORT),
    slow("flood-calls", "outside", CLOSED_PORT),
    slow("flood-calls", "vm2", ECHO_PORT),
    slow("flood-calls", "outside", ECHO_PORT),
    slow("flood-link-events", "vm2", ECHO_PORT),
    slow("flood-bells", "vm2", ECHO_PORT),
    slow("flood-udp-peers", "outside", PORT),
    slow("flood-unread", "vm2", ECHO_PORT),
    slow("flood-unread", "outside", ECHO_PORT)])
def test_others_go_on_beside_a_flood_that_fills_no_log(flood, target, port, request, rogue,
                                                       bystander, dom0):
    began = now(dom0)
    with rogue.running(flood, request.getfixturevalue(target), port) as process:
        bystander.check(CONNECTIONS)
        assert process.running()
    assert len(journal(dom0, "'circuit-*'", began)) <= 8
