"""Fixtures for the tests on real Xen. docs/lab.md describes them."""
import contextlib
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "lab"))
from actor import Cast  # noqa: E402
from live_policy import LivePolicy  # noqa: E402
from xenlab import client, lifecycle, machine  # noqa: E402
from xenlab.fleet import STANDARD_NUMBERS, STANDARD_SPEC, Fleet  # noqa: E402
from xenlab.kernel_log import KernelLogs  # noqa: E402
from xenlab.node import Dom0, Node  # noqa: E402


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: run only by `tests/run --all`")


@pytest.fixture(scope="session")
def kernel_logs():
    return KernelLogs()


@pytest.fixture(scope="session")
def lab(kernel_logs, pytestconfig):
    """Boots the lab once. One that is up already is used as it is, and left up."""
    if client.nodes_up():
        kernel_logs.new_complaints()  # Those so far are not this session's.
        fleet = Fleet()
        yield fleet
        fleet.end_session()
        return
    try:
        # This can take minutes, so its progress is shown.
        with pytestconfig.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            lifecycle.up([STANDARD_SPEC for _ in STANDARD_NUMBERS])
        yield Fleet()
    finally:
        machine.stop()


@pytest.fixture(autouse=True)
def quiet_kernels(lab, kernel_logs):
    yield
    try:
        complaints = kernel_logs.new_complaints()
    finally:
        lab.end_test()
    if complaints:
        pytest.fail("A kernel complained.\n" + "\n\n".join(complaints), pytrace=False)


@pytest.fixture(scope="session")
def dom0(lab):
    return Dom0()


@pytest.fixture(scope="session")
def outside(lab):
    return Node("outside")


@pytest.fixture
def vm1(lab):
    return lab.standard(1)


@pytest.fixture
def vm2(lab):
    return lab.standard(2)


@pytest.fixture
def background():
    """`background(node.spawn(...))` returns the process, and kills it when the test ends."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def policy(dom0):
    """`policy.load(text)` replaces the lab's policy until the test ends."""
    live = LivePolicy(dom0)
    yield live
    live.restore()


@pytest.fixture(scope="module")
def cast(lab):
    with contextlib.closing(Cast()) as actors:
        yield actors


@pytest.fixture
def actor(cast):
    """`actor(node)` works sockets in that node. They are closed when the test ends."""
    yield cast.actor
    cast.end_test()


@pytest.fixture
def host_rules(dom0):
    """`host_rules(hook, rule)` adds to dom0's table `inet test`, which goes when the test ends."""
    def add(hook, rule):
        chain = f"chain {hook} {{ type filter hook {hook} priority 0; {rule}; }}"
        dom0.run("nft -f -", stdin=f"table inet test {{\n{chain}\n}}\n")

    yield add
    dom0.run("nft 'add table inet test; delete table inet test'")


@pytest.fixture
def start_command(dom0):
    """`start_command(shell)` replaces the command that starts a VM on demand.

    It returns a function that lists the names that the command has been run for.
    """
    folder = "/run/systemd/system/circuit-start@.service.d"

    def replace(command):
        script = f'printf "%s\\n" "$1" >>{folder}/names\n{command}\n'
        unit = f'[Service]\nExecStart=\nExecStart=:/bin/sh {folder}/start "%I"\n'
        dom0.run(["sh", "-c", f'mkdir -p {folder} && cd {folder} && : >names && '
                  'printf %s "$1" >start && printf %s "$2" >test.conf && systemctl daemon-reload',
                  "sh", script, unit])
        return lambda: dom0.run(["cat", f"{folder}/names"]).stdout.splitlines()

    yield replace
    dom0.run(f"rm -rf {folder}; systemctl daemon-reload; systemctl reset-failed 'circuit-start@*'")
