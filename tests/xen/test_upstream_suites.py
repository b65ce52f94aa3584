"""Other projects' socket tests pass on circuits wherever they pass on the native stack.

tests/programs/README.md says how to run single ones.
"""
import sys
from pathlib import Path

import pytest
from traffic import stats
from xenlab.node import wait_until
from xenlab.paths import BUILD

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "programs"))
from upstream import baseline, runner  # noqa: E402
from upstream.suites import SUITES  # noqa: E402

REPORTS = BUILD / "upstream"
LEAST_CONNECTIONS = 25


def run_logged(suite, guest, tests, stack):
    REPORTS.mkdir(parents=True, exist_ok=True)
    with open(REPORTS / f"{suite.name}-{stack}.log", "w") as log:
        return runner.run(suite, guest, tests, log)


def passes(verdicts):
    return [name for name, verdict in verdicts.items() if verdict == runner.PASS]


def native_verdicts(suite, guest):
    if cached := baseline.load(suite, guest):
        return cached
    outcomes = run_logged(suite, guest, suite.tests(guest), "native")
    verdicts = {name: outcome.verdict for name, outcome in outcomes.items()}
    assert len(passes(verdicts)) >= suite.least, f"too few pass natively; see {REPORTS}"
    assert stats(guest)["tcp_accepts"] == 0, "the native run used circuits"
    baseline.save(suite, guest, verdicts)
    return verdicts


def send_loopback_over_circuits(guest):
    # The sockets of a run that has just ended hold the module for a moment.
    wait_until(lambda: guest.run(["cat", "/sys/module/xen_circuit/refcnt"]).stdout == "0\n",
               "the last socket to close", 180)
    guest.reload_module("loopback=circuit")


def summary(suite, native, circuits, counters):
    shown = ("tcp_connects", "tcp_accepts", "bytes_received", "datagrams_received")
    return "\n".join([
        f"{suite.name}: of {len(native)} tests, {len(passes(native))} pass natively "
        f"and {len(passes(circuits))} on circuits",
        *(f"  {name} {counters[name]}" for name in shown if counters),
        *(f"  {name}: {native[name]} natively, {circuits[name]} on circuits"
          for name in native if native[name] != circuits[name]),
    ]) + "\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", SUITES)
def test_what_passes_natively_passes_on_circuits(lab, capsys, name):
    suite, guest = SUITES[name], lab.disposable()
    suite.install(guest)
    native = native_verdicts(suite, guest)

    send_loopback_over_circuits(guest)
    outcomes = run_logged(suite, guest, list(native), "circuits")
    circuits = {test: outcome.verdict for test, outcome in outcomes.items()}
    counters = stats(guest) if guest.is_up() else None

    report = summary(suite, native, circuits, counters)
    (REPORTS / f"{name}.txt").write_text(report)
    with capsys.disabled():
        print("\n" + report, end="")

    lost = [f"{circuits[test]}: {test}\n{outcomes[test].output[-2000:]}"
            for test in passes(native) if circuits[test] != runner.PASS]
    if lost:
        pytest.fail("These pass only natively.\n\n" + "\n".join(lost), pytrace=False)
    assert counters["tcp_connects"] >= LEAST_CONNECTIONS
    assert counters["tcp_accepts"] >= LEAST_CONNECTIONS
    assert counters["bytes_received"] > 0
    assert counters["datagrams_received"] > 0 or not suite.uses_udp
