"""Fixtures for the tests on real Xen. docs/lab.md describes them."""
import contextlib
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "lab"))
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
