"""What Circuit does on the host, as the host's own tools see it."""

import pytest
from live_policy import DROP_IN
from traffic import await_value

PORT = 7600


def rule_with(setting):
    return f"""
    [chain.out]
    hook = "output"
    [[chain.out.rule]]
    from = "vm:vm1"
    proto = "tcp"
    {setting}
    verdict = "accept"
    """


def proxy_sockets(dom0):
    return dom0.run("ss --no-header --numeric --info --oneline --tcp state established "
                    f"dport = :{PORT}").stdout.splitlines()


def test_a_rule_chooses_dctcp_for_the_proxys_socket(policy, actor, vm1, vm2, outside, dom0):
    policy.load(rule_with('congestion = "dctcp"'))
    # With any other server it falls back, and shows as "dctcp-reno".
    actor(outside).serve(PORT, congestion="dctcp")
    for guest in vm1, vm2:
        assert actor(guest).reaches(outside.ipv4, PORT, stay=True)
    assert sorted("dctcp" in line.split() for line in proxy_sockets(dom0)) == [False, True]


def test_a_rule_chooses_mptcp_for_the_proxys_socket(policy, actor, vm1, vm2, outside, dom0):
    actor(outside).serve(PORT, multipath=True)
    policy.load(rule_with('transport = "mptcp"'))
    for guest in vm1, vm2:
        assert actor(guest).reaches(outside.ipv4, PORT, stay=True)
    sockets = proxy_sockets(dom0)
    [subflow] = [line for line in sockets if "tcp-ulp-mptcp" in line]
    assert len(sockets) == 2
    # "Mm": both ends offered MPTCP, so it has not fallen back.
    assert "flags:Mm" in subflow


@pytest.mark.slow
def test_a_congestion_control_that_the_host_lacks_is_reported_at_load(policy):
    result = policy.try_to_load(rule_with('congestion = "warp"'))
    assert result.returncode == 1
    assert f"{DROP_IN}:6:" in result.stderr and "warp" in result.stderr


def our_table(dom0):
    return dom0.run("nft list table inet circuit").stdout


def rule_of_vm(dom0, name):
    """Its mark, and the name of its counter."""
    entries = dom0.run("nft -j list chain inet circuit output").json()["nftables"]
    [rule] = [entry["rule"] for entry in entries if entry.get("rule", {}).get("comment") == name]
    match, counter = rule["expr"]
    return match["match"]["right"], counter["counter"]


def test_our_table_has_the_vms_the_shares_and_the_input_rules(policy, actor, vm1, outside, dom0):
    def sent_by_vm1():
        listed = dom0.run(f"nft -j list counter inet circuit {counter}").json()["nftables"]
        return listed[-1]["counter"]["bytes"]

    policy.load(f"""
        share = [{{ ports = "{PORT + 1}-{PORT + 3}", mode = "fixed", vms = "vm:vm1" }}]
        [chain.in]
        hook = "input"
        rule = [{{ from = "192.0.2.128/25", verdict = "drop" }}]
    """)
    await_value(lambda: f"{PORT + 1}-{PORT + 3}" in our_table(dom0), True)
    await_value(lambda: "192.0.2.128/25" in our_table(dom0), True)
    assert "table inet circuit" in dom0.run("nft list ruleset").stdout

    actor(outside).serve(PORT)
    _, counter = rule_of_vm(dom0, "vm1")
    before = sent_by_vm1()
    assert actor(vm1).reaches(outside.ipv4, PORT)
    assert sent_by_vm1() >= before + (1 << 14)

    policy.load("")
    await_value(lambda: str(PORT + 1) in our_table(dom0), False)


@pytest.mark.slow
def test_a_host_rule_tells_vms_apart_and_outlasts_a_reload(policy, actor, host_rules, vm1, vm2,
                                                           outside, dom0):
    actor(outside).serve(PORT)
    actor(outside).serve(PORT, proto="udp")
    mark = dom0.admin("vms", "--vm", "vm1")[0]["mark"]
    assert rule_of_vm(dom0, "vm1")[0] == mark
    host_rules("output", f"meta mark {mark} th dport {PORT} reject")
    before = dom0.run("nft list table inet test").stdout
    policy.load(f'share = [{{ ports = {PORT + 1}, mode = "fixed", vms = "vm:vm1" }}]')
    assert dom0.run("nft list table inet test").stdout == before
    for proto in "tcp", "udp":
        assert not actor(vm1).reaches(outside.ipv4, PORT, proto, patience=3)
        assert actor(vm2).reaches(outside.ipv4, PORT, proto)
