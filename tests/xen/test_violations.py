"""A guest that breaks the protocol loses that circuit, link or channel, and hurts nobody else."""
import pytest
from traffic import ECHO_CLIENT, ECHO_SERVER, await_value, echo, start, stats

PORT = 7300
FAULTS = {
    "write-position": "circuit reset",
    "read-position": "circuit reset",
    "generation": "circuit reset",
    "nonce": "circuit reset",
    "out-of-turn": "circuit reset",
    "link-message": "link down",
    "link-position": "link down",
}

# Keeps both directions busy, so that a bad position in either is met.
CHATTY_SERVER = """
    import socket, sys, time
    listener = socket.create_server(("", int(sys.argv[1])))
    print("ready")
    while True:
        with listener.accept()[0] as connection:
            connection.settimeout(0.1)
            try:
                while True:
                    connection.send(b"x")
                    try:
                        assert connection.recv(1), "a cut stream ended cleanly"
                    except TimeoutError:
                        pass
            except ConnectionError as error:
                print(type(error).__name__)
"""


@pytest.fixture
def rogue(lab):
    guest = lab.guest()
    guest.run("rmmod xen_circuit")
    yield guest
    guest.reload_module()


@pytest.fixture
def bystanders(vm1, vm2, outside, background):
    clients = []
    for server in vm2, outside:
        background(start(server, ECHO_SERVER, PORT + 1))
        clients.append(background(start(vm1, ECHO_CLIENT, server.ipv4, PORT + 1)))
    return clients


def misbehave(rogue, fault, target, source=None):
    command = ["lab-rogue", fault, source or rogue.ipv4, target.ipv4, PORT]
    return rogue.run(command).stdout.strip()


def violations(dom0):
    return dom0.admin("status")["counters"]["violations"]


def test_a_malformed_control_message_closes_the_channel(rogue, vm2, dom0, bystanders):
    for fault in "control-type", "control-length":
        before = violations(dom0)
        assert misbehave(rogue, fault, vm2) == "channel closed"
        assert violations(dom0) == before + 1
        assert [echo(client) for client in bystanders] == ["ok", "ok"]


def test_a_guest_cannot_use_anothers_address(rogue, vm1, vm2, background):
    background(start(vm2, ECHO_SERVER, PORT))
    before = stats(vm2)["tcp_accepts"]
    assert misbehave(rogue, "honest-call", vm2, source=vm1.ipv4) == "rejected"
    assert stats(vm2)["tcp_accepts"] == before


@pytest.mark.parametrize("target", ["vm2", "outside"])
def test_a_fault_in_shared_memory_resets_only_its_circuit_or_link(request, target, rogue, vm2, dom0,
                                                                  bystanders, background):
    node = request.getfixturevalue(target)
    server = background(start(node, CHATTY_SERVER, PORT))
    before = stats(vm2)
    for fault, consequence in FAULTS.items():
        counted = violations(dom0)
        assert misbehave(rogue, fault, node) == consequence, fault
        assert server.readline() == "ConnectionResetError", fault
        await_value(lambda: violations(dom0), counted + 1)
    assert [echo(client) for client in bystanders] == ["ok", "ok"]
    assert stats(vm2)["violations"] - before["violations"] == (len(FAULTS) if node is vm2 else 0)
    await_value(lambda: stats(vm2)["links"], before["links"])
