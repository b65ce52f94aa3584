"""Every command of circuit-admin, against the real operator."""
import json
import re
import uuid

import pytest
from live_policy import LAB_POLICY, MAIN
from traffic import await_value

PORT = 7700
SHARE = f'share = [{{ ports = {PORT}, proto = "tcp", mode = "fixed", vms = "vm:vm1" }}]'
SAMPLE = re.compile(r'circuit_\w+(\{(\w+="([^"\\\n]|\\["\\n])*",?)+\})? \d+')


def admin(dom0, *arguments, check=True):
    return dom0.run(["circuit-admin", *arguments], check=check)


def metrics(dom0):
    lines = [line for line in admin(dom0, "metrics").stdout.splitlines() if line[0] != "#"]
    assert [line for line in lines if not SAMPLE.fullmatch(line)] == []
    return {name: int(value) for name, value in (line.rsplit(" ", 1) for line in lines)}


def faults(dom0, check=None):
    result = admin(dom0, "doctor", "--json", "--timeout", 60, check=False)
    # Earlier tests may have left cause for a warning, but every check must have been made.
    found = [entry for entry in result.json() if entry["severity"] != "warning"]
    assert all(entry["severity"] == "fault" for entry in found)
    assert result.returncode == (1 if found else 0)
    return [entry for entry in found if check in (None, entry["check"])]


def test_kill_resets_the_circuit_that_a_filter_found(actor, vm1, vm2, outside, dom0):
    transfers = {}
    for path, server in ("direct", vm2), ("proxy", outside):
        actor(server).serve(PORT)
        transfers[path] = actor(vm1).start_transfer(server.ipv4, PORT)
    [row] = dom0.admin("circuits", "--vm", "vm1", "--port", PORT, "--path", "direct")
    assert row["rule"] == "VMs reach each other"

    assert admin(dom0, "kill", row["id"]).stdout == "1 circuit reset\n"
    await_value(transfers["direct"], "ECONNRESET")
    assert transfers["proxy"]() == "flowing"
    assert dom0.admin("kill", "--vm", "vm1")["killed"] >= 1
    await_value(transfers["proxy"], "ECONNRESET")
    await_value(lambda: admin(dom0, "kill", row["id"], check=False).returncode, 1)


def test_following_events_gives_each_refusal_with_its_reason(actor, background, vm1, vm2, dom0):
    assert actor(vm1).visit(vm2.ipv6, 2323) == "ECONNREFUSED"
    follower = background(dom0.spawn("circuit-admin events --follow --last 1 --vm vm1"))
    assert 'vm2:2323  rule "lab refuses port 2323"' in follower.readline()

    assert actor(vm1).visit("192.0.3.1", PORT) == "ECONNREFUSED"
    assert re.search(rf'reject  tcp vm1:\d+ -> 192.0.3.1:{PORT}  rule "outbound#policy"',
                     follower.readline())
    assert actor(vm1).visit(vm2.ipv4, PORT) == "ECONNREFUSED"
    assert re.search(rf"refuse  tcp vm1:\d+ -> vm2:{PORT}  .*\w", follower.readline())


def test_explain_agrees_with_the_saved_file_and_counts_nothing(policy, vm1, dom0):
    question = "--from vm1 --to 192.0.2.2 --proto tcp --port".split()
    before = policy.hits()
    running = admin(dom0, "policy", "explain", *question, 2324).stdout
    assert running.startswith("drop") and "lab drops port 2324" in running
    for source in [], ["--file", MAIN]:
        answer = dom0.admin("policy", "explain", *source, *question, 80)
        assert (answer["verdict"], answer["rule"]) == ("accept", "VMs reach the outside")
    assert policy.hits() == before


@pytest.mark.slow
def test_the_listings_top_and_metrics_show_a_transfer(policy, actor, vm1, outside, dom0):
    policy.load(SHARE, main=LAB_POLICY)
    for server in vm1, outside:
        actor(server).serve(PORT)
    before = metrics(dom0)
    transfer = actor(vm1).start_transfer(outside.ipv4, PORT)

    top = admin(dom0, "top", "--count", 2, "--interval", 1, "--vm", "vm1").stdout
    assert len(re.findall(rf"vm1:\d+ +{outside.ipv4}:{PORT} +[\d.]+ KiB", top)) == 2
    after = metrics(dom0)
    labels = f'vm="vm1",domid="{dom0.domid(vm1)}"'
    for name in (f'circuit_vm_connects_total{{{labels},outcome="accepted"}}',
                 'circuit_rule_hits_total{chain="outbound",position="4",'
                 'rule="VMs reach the outside"}'):
        assert after[name] == before[name] + 1
    assert after[f"circuit_vm_granted_pages{{{labels}}}"] >= 2

    assert re.search(rf"held +tcp +\* +{PORT} +vm1:{PORT} +- +serving", admin(dom0, "ports").stdout)
    assert re.search(rf"VMs reach the outside +\d+ +{MAIN}:\d+",
                     admin(dom0, "policy", "show").stdout)
    assert re.search(r"proxy +connected", admin(dom0).stdout)
    assert re.search(r"vm1 +\d+ +ready", admin(dom0, "vms").stdout)
    assert transfer() == "flowing"


@pytest.mark.slow
def test_doctor_finds_a_host_rule_that_blocks_a_share(policy, actor, host_rules, vm1, outside,
                                                      dom0):
    policy.load(SHARE, main=LAB_POLICY)
    actor(vm1).serve(PORT)
    actor(outside).await_visit(f"vm1 sees {outside.ipv4}", dom0.ipv4, PORT)
    assert faults(dom0) == []

    host_rules("input", f"tcp dport {{ 22, {PORT} }} drop")
    assert actor(outside).visit(dom0.ipv4, PORT, patience=1) == "silence"
    [finding] = faults(dom0, "firewall")
    assert "inet test input" in finding["problem"]

    dom0.run(re.search('"(nft .*)"', finding["advice"])[1])
    assert actor(outside).reaches(dom0.ipv4, PORT)
    assert faults(dom0, "firewall") == []


@pytest.mark.slow
def test_doctor_finds_a_stopped_proxy(dom0):
    dom0.run("systemctl stop circuit-proxy")
    try:
        [finding] = faults(dom0, "proxy")
    finally:
        dom0.run("systemctl start circuit-proxy")
    assert "systemctl start circuit-proxy" in finding["advice"]
    await_value(lambda: faults(dom0, "proxy"), [])


@pytest.mark.slow
def test_doctor_finds_a_guest_low_on_grants_or_with_no_module(actor, cast, lab, outside, dom0):
    guest = lab.stopped()
    dom0.run(["xl", "create", "--quiet", guest.define(), "max_grant_frames=2"], timeout=300)
    guest.wait_until_up()
    guest.wait_for_circuit()
    # Its disk and the lab's agent need far less than the module leaves them by default.
    guest.reload_module("grant_reserve=128")
    actor(outside).serve(PORT)
    assert actor(guest).reaches(outside.ipv4, PORT, stay=True)
    assert faults(dom0, "grants") == []
    for _ in range(384):
        assert actor(guest).handshake(outside.ipv4, PORT) == "connected"
    await_value(lambda: len(faults(dom0, "grants")), 1)
    [finding] = faults(dom0, "grants")
    assert guest.name in finding["problem"] and "of 1024" in finding["problem"]

    cast.dismiss(guest.name)
    guest.run("until rmmod xen_circuit; do sleep 0.5; done")
    await_value(lambda: len(faults(dom0, "guests")), 1)
    assert "modprobe xen_circuit" in faults(dom0, "guests")[0]["advice"]


def test_only_root_and_the_group_may_use_the_socket(dom0):
    def as_nobody(groups):
        return dom0.run(f"setpriv --reuid=nobody --regid=nogroup {groups} circuit-admin",
                        check=False)

    stranger = as_nobody("--clear-groups")
    assert stranger.returncode == 1 and 'group "circuit"' in stranger.stderr
    member = as_nobody("--groups=circuit")
    assert member.returncode == 0 and "connected" in member.stdout


@pytest.mark.slow
def test_an_odd_name_stays_text(policy, actor, lab, outside, dom0):
    name = 'odd "vm"\\ \x1b[2J\n$(x)'
    shown = 'odd "vm"\\ \\x1b[2J\\x0a$(x)'
    guest = lab.disposable()
    domid = dom0.domid(guest)
    policy.load("""
        chain.out.hook = "output"
        chain.out.rule = [{ dport = 2323, log = true, verdict = "reject" }]
    """)
    actor(outside).serve(PORT)
    dom0.run(["xl", "rename", domid, name])
    try:
        # The operator reads the name again when the guest publishes a new channel.
        guest.reload_module()
        assert [vm["name"] for vm in dom0.admin("vms") if vm["domid"] == domid] == [name]
        assert actor(guest).reaches(outside.ipv4, PORT, stay=True)
        assert actor(guest).visit(outside.ipv4, 2323) == "ECONNREFUSED"

        for command in "vms", "circuits", "events", "top":
            text = admin(dom0, command, "--vm", name).stdout
            assert shown in text and "\x1b" not in text
        assert any(json.dumps(shown) in sample for sample in metrics(dom0))
        journal = dom0.run("journalctl --all -o cat -u circuit-operator -u circuit-proxy").stdout
        assert "\\x1b[2J" in journal and "\x1b" not in journal
        assert "\x1b" not in dom0.run("nft list ruleset").stdout
        assert dom0.admin("status")["proxy"]["errors"] == []
    finally:
        dom0.run(["xl", "rename", domid, guest.name])


@pytest.mark.slow
def test_an_odd_name_reaches_the_start_unit_unchanged(policy, actor, start_command, outside, dom0):
    name = f'a "b" $c/-%i {uuid.uuid4().hex[:6]}'
    starts = start_command("false")
    policy.load(f"""
        [vm.'{name}']
        [[share]]
        ports = {PORT}
        proto = "tcp"
        mode = "fixed"
        vms = 'vm:{name}'
        start_on_demand = true
    """)
    assert actor(outside).visit(dom0.ipv4, PORT) in ("ECONNREFUSED", "ECONNRESET")
    assert starts() == [name]
