"""A plugin for the tests that use lab-rogue."""
import pytest
from rogue import BYSTANDER, ECHO_PORT, Bystander, Rogue
from traffic import ECHO_SERVER, await_value, daemon_pids, gauges, start, try_connect


def held_by_daemons(dom0, pids):
    script = "".join(f"ls /proc/{pid}/fd | wc -l; grep -c gntdev /proc/{pid}/maps; "
                     for pid in pids)
    names = ["operator's descriptors", "operator's mappings",
             "proxy's descriptors", "proxy's mappings"]
    return dict(zip(names, map(int, dom0.run(script).stdout.split())))


@pytest.fixture(scope="module")
def rogue(lab):
    guest = lab.guest()
    guest.run("rmmod xen_circuit")
    yield Rogue(guest)
    guest.reload_module()


@pytest.fixture(scope="module")
def echo_servers(lab, outside):
    with start(lab.standard(2), ECHO_SERVER, ECHO_PORT), start(outside, ECHO_SERVER, ECHO_PORT):
        yield


@pytest.fixture(scope="module")
def bystander(lab, outside, echo_servers):
    vm1, vm2 = lab.standard(1), lab.standard(2)
    with start(vm1, BYSTANDER, ECHO_PORT, vm2.ipv4, outside.ipv4) as process:
        # A link stays once it is made, and `no_harm` would take a new one for a leak.
        assert try_connect(vm2, outside.ipv4, ECHO_PORT) == "connected"
        yield Bystander(vm1, process)


@pytest.fixture
def no_harm(rogue, bystander, vm2, dom0):
    """Afterwards the bystander still works, and neither vm2 nor the same daemons hold more."""
    def held():
        status = dom0.admin("status")
        return (gauges(vm2) | held_by_daemons(dom0, pids) |
                {"operator's circuits": status["circuits"], "operator's links": status["links"]})

    pids = daemon_pids(dom0)
    before = held()
    yield
    bystander.check()
    await_value(lambda: {name: now for name, now in held().items() if now > before[name]}, {}, 45)
