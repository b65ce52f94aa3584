"""Scripted and random socket calls give the same answers on circuits as on the native stack."""
import json

import pytest

DIFFERENTIAL = "/opt/circuit-tests/conformance/differential"
LONG = [pytest.param(guest_type, kernel, 1000 * place, 1000, marks=pytest.mark.slow)
        for place, (guest_type, kernel) in enumerate(
            [("pv", "6.1"), ("pv", "6.12"), ("pvh", "6.1"), ("pvh", "6.12")], start=1)]


def summary_of(result):
    print(result.stdout, result.stderr)
    return json.loads(result.stdout.splitlines()[-1])


@pytest.mark.parametrize("guest_type, kernel, seed, count", [("pv", "6.1", 0, 80), *LONG])
def test_circuits_agree_with_the_native_stack(lab, guest_type, kernel, seed, count):
    guest = lab.guest(type=guest_type, kernel=kernel, vif=True)
    pace = [] if guest_type == "pv" else ["--patience", 10]
    guest.reload_module("loopback=circuit")
    try:
        summary = summary_of(guest.run(
            [DIFFERENTIAL, "--seed", seed, "--count", count, "--json", *pace],
            timeout=600 + 10 * count, check=False))
    finally:
        guest.reload_module()
    assert not summary["mismatched"]
    assert summary["on_circuits"].keys() == {"connections", "bytes", "flows", "datagrams"}


def test_a_planted_difference_is_caught(vm1):
    # With this setting Linux takes the urgent pointer to mean the next byte.
    script = ("ip link set lo up; sysctl -q net.ipv4.tcp_stdurg=1; "
              f"{DIFFERENTIAL} --limit 1 --patience 0.5 --shrink 0 --json")
    result = vm1.run(["unshare", "--net", "sh", "-ec", script], check=False)
    assert summary_of(result)["mismatched"]
    assert result.returncode == 1 and "'OOB'" in result.stdout
