"""The policy's rules and reloads, with real traffic. test_shares.py has the other two hooks."""
import pytest
from live_policy import DROP_IN, FOLDER, LAB_POLICY, LAB_VMS
from traffic import await_value
from xenlab.node import wait_until

PORT = 7400
REFUSED = "ECONNREFUSED"

CLOSED = """
    chain.inside = { hook = "forward", policy = "reject" }
    chain.out = { hook = "output", policy = "reject" }
"""
# An inline table cannot be added to, so tests with rules start from this.
CHAINS = """
    [chain.inside]
    hook = "forward"
    policy = "reject"
    [chain.out]
    hook = "output"
    policy = "reject"
"""


def allow(chain, port, more=""):
    return f"""
    [[chain.{chain}.rule]]
    name = "{chain} {port}"
    dport = {port}
    verdict = "accept"
    {more}
    """


def test_patterns_tags_sets_and_jumps_decide_and_are_counted(policy, actor, vm1, vm2, outside):
    one, two = actor(vm1), actor(vm2)
    actor(outside).serve(PORT, PORT + 1, PORT + 2)
    for guest in one, two:
        guest.serve(PORT)
    policy.load(CHAINS + f"""
    [vm."v?1"]
    tags = "first"
    [set.far]
    elements = ["{outside.ipv4}", "2001:db8::/64"]

    [[chain.inside.rule]]
    from = "tag:first"
    to = "vm:*2"
    verdict = "accept"

    [[chain.out.rule]]
    from = "tag:first"
    jump = "chosen"
    [[chain.out.rule]]
    name = "after the return"
    dport = {PORT + 1}
    log = true
    verdict = "accept"

    [[chain.chosen.rule]]
    dport = {PORT + 1}
    verdict = "return"
    [[chain.chosen.rule]]
    dport = {PORT + 2}
    verdict = "drop"
    [[chain.chosen.rule]]
    to = "@far"
    verdict = "accept"
    """)
    assert one.visit(vm2.ipv4, PORT) == f"vm2 sees {vm1.ipv4}"
    assert two.visit(vm1.ipv4, PORT) == REFUSED
    assert one.visit(outside.ipv4, PORT) == "outside sees 192.0.2.1"
    assert one.visit(outside.ipv6, PORT) == "outside sees 2001:db8::1"
    assert two.visit(outside.ipv4, PORT) == REFUSED
    assert one.reaches(outside.ipv4, PORT + 1)
    assert one.visit(outside.ipv4, PORT + 2, patience=1) == "silence"

    assert policy.hits() == {"inside#1": 1, "out#1": 4, "after the return": 1,
                             "chosen#1": 1, "chosen#2": 1, "chosen#3": 2}
    assert [(event["kind"], event["vm"], event["rule"])
            for event in policy.events("accept", "reject", "drop")] == [
        ("reject", "vm2", "inside#policy"), ("reject", "vm2", "out#policy"),
        ("accept", "vm1", "after the return"), ("drop", "vm1", "chosen#2")]


APP_TO_DATABASE = CHAINS + """
    [vm.vm1]
    tags = "app"
    [[chain.inside.rule]]
    name = "app to db"
    from = "tag:app"
    to = "tag:db"
    verdict = "accept"
"""


def expect_to_be_down(name, address, policy, allowed, refused, dom0):
    for proto in "tcp", "udp":
        assert allowed.visit(address, PORT, proto, all_errors=True) == "EHOSTUNREACH"
        assert refused.visit(address, PORT, proto) == REFUSED
        event = policy.events("refuse")[-1]
        assert (event["flow"]["proto"], event["flow"]["to"]["vm"]) == (proto, name)
        answer = dom0.admin("policy", "explain", "--from", "vm1", "--to", address,
                            "--proto", proto, "--port", PORT)
        assert answer["rule"] == "app to db"
        assert answer["obstacle"] == event["message"] == f'VM "{name}" is down'


def test_a_vm_that_is_down_is_unreachable_for_those_who_may_call_it(policy, actor, vm1, vm2, dom0):
    in_the_pool, beyond_it = "198.51.100.77", "10.99.0.77"
    policy.load(APP_TO_DATABASE + f"""
    [vm.db]
    address = ["{in_the_pool}", "{beyond_it}"]
    tags = "db"
    """)
    for address in in_the_pool, beyond_it:
        expect_to_be_down("db", address, policy, actor(vm1), actor(vm2), dom0)


@pytest.mark.slow
def test_a_destroyed_vm_is_down(policy, actor, cast, lab, vm1, vm2, dom0):
    database = lab.disposable()
    policy.load(APP_TO_DATABASE + f'[vm.{database.name}]\ntags = "db"')
    actor(database).serve(PORT)
    assert actor(vm1).reaches(database.ipv4, PORT)
    assert actor(vm2).visit(database.ipv4, PORT) == REFUSED
    database.destroy()
    cast.dismiss(database.name)
    await_value(lambda: dom0.admin("vms", "--vm", database.name), [])
    expect_to_be_down(database.name, database.ipv4, policy, actor(vm1), actor(vm2), dom0)


@pytest.mark.slow
def test_files_in_the_folder_append_rules_in_name_order(policy, actor, vm1, outside, dom0):
    actor(outside).serve(PORT, PORT + 1)
    early = f"{FOLDER}/10-test.toml"
    dom0.run(f"mkdir -p {FOLDER} && cat >{early}",
             stdin=f'[[chain.out.rule]]\ndport = {PORT}\nverdict = "reject"\n')
    try:
        report = policy.load(allow("out", PORT) + allow("out", PORT + 1), main=LAB_VMS + CHAINS)
    finally:
        dom0.run(["rm", early])
    assert report["files"][-2:] == [early, DROP_IN]
    assert actor(vm1).visit(outside.ipv4, PORT) == REFUSED
    assert actor(vm1).reaches(outside.ipv4, PORT + 1)


@pytest.mark.parametrize("command", [
    "circuit-admin policy reload",
    pytest.param("systemctl reload circuit-operator", marks=pytest.mark.slow)])
def test_a_reload_resets_what_it_withdraws_and_nothing_else(command, policy, actor, vm1, vm2,
                                                            outside):
    kept = CHAINS + allow("inside", PORT) + allow("out", PORT)
    policy.load(kept + allow("inside", PORT + 1) + allow("out", PORT + 1))
    transfers = {PORT: [], PORT + 1: []}
    for server in vm2, outside:
        actor(server).serve(*transfers)
        for port, started in transfers.items():
            started.append(actor(vm1).start_transfer(server.ipv4, port))

    report = policy.save(kept, then=command).stdout
    if command.startswith("circuit-admin"):
        assert "2 circuits reset" in report
    for transfer in transfers[PORT + 1]:
        await_value(transfer, "ECONNRESET")
    for server in vm2, outside:
        await_value(lambda: actor(server).endings_at(PORT + 1), ["ECONNRESET"])
        assert actor(vm1).visit(server.ipv4, PORT + 1) == REFUSED
    assert [transfer() for transfer in transfers[PORT]] == ["flowing", "flowing"]


@pytest.mark.slow
def test_a_reload_stops_a_udp_flow(policy, actor, vm1, outside):
    actor(outside).serve(PORT, proto="udp")
    policy.load(CHAINS + allow("out", PORT))
    assert actor(vm1).reaches(outside.ipv4, PORT, "udp", stay=True)
    policy.load(CLOSED)
    await_value(actor(vm1).ask_again, REFUSED)


def test_a_bad_reload_changes_nothing(policy, actor, vm1, outside, dom0):
    actor(outside).serve(PORT)
    policy.load(CHAINS + allow("out", PORT))
    transfer = actor(vm1).start_transfer(outside.ipv4, PORT)

    result = policy.try_to_load("""
        [[chain.out.rule]]
        dprot = 80
        verdict = "accept"
    """, main=LAB_VMS + CHAINS)
    assert result.returncode == 1
    assert f'{DROP_IN}:2:1: unknown key "dprot"; did you mean "dport"?' in result.stderr
    assert dom0.run("systemctl reload circuit-operator", check=False).returncode != 0
    assert len(policy.events("reload-failed")) == 2

    state = dom0.admin("status")["policy"]
    assert state["valid"] and state["errors"][0]["line"] == 2
    assert transfer() == "flowing"
    assert actor(vm1).reaches(outside.ipv4, PORT)


@pytest.mark.slow
def test_a_rule_that_expires_resets_its_transfers_unaided(policy, actor, vm1, vm2, outside, dom0):
    for server in vm2, outside:
        actor(server).serve(PORT)
    actor(vm1).close_all()  # It has started by the time that this returns.
    seconds, stamp = dom0.run("date -u -d '+15 seconds' '+%s %FT%TZ'").stdout.split()
    policy.load(CHAINS + "".join(allow(chain, PORT, f"expires = {stamp}")
                                 for chain in ("inside", "out")))
    transfers = [actor(vm1).start_transfer(server.ipv4, PORT) for server in (vm2, outside)]
    for transfer in transfers:
        await_value(transfer, "ECONNRESET")
    resets = [event for event in policy.events("reset") if "expired" in event["message"]]
    assert len(resets) == 2
    for event in resets:
        assert event["time_ms"] >= int(seconds) * 1000
    assert actor(vm1).visit(outside.ipv4, PORT) == REFUSED


def test_a_rule_stops_matching_past_its_rate(policy, actor, vm1, outside):
    actor(outside).serve(PORT)
    policy.load(CHAINS + allow("out", PORT, 'limit = "2/day"'))
    assert [actor(vm1).reaches(outside.ipv4, PORT) for _ in range(3)] == [True, True, False]
    assert [event["rule"] for event in policy.events("reject")] == ["out#policy"]


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["circuits = 2", 'connects = "2/minute"'])
def test_a_limit_holds_for_that_vm_alone(limit, policy, actor, vm1, vm2, outside, dom0):
    actor(outside).serve(PORT)
    await_value(lambda: dom0.admin("circuits", "--vm", "vm1"), [])
    policy.load(f"vm.vm1.limits = {{ {limit} }}")
    for _ in range(2):
        assert actor(vm1).reaches(outside.ipv4, PORT, stay=True)
    assert actor(vm1).visit(outside.ipv4, PORT) == "ENOBUFS"
    for _ in range(3):
        assert actor(vm2).reaches(outside.ipv4, PORT, stay=True)
    [event] = policy.events("limit")
    assert event["vm"] == "vm1" and f"limits.{limit.split()[0]}" in event["message"]

    policy.load('vm.vm1.limits = { circuits = 100, connects = "100/second" }')
    assert actor(vm1).reaches(outside.ipv4, PORT)


@pytest.mark.slow
def test_bandwidth_slows_a_vm_down(policy, actor, vm1, outside):
    actor(outside).serve(PORT)
    policy.load('vm.vm1.limits.bandwidth = "128 kbytes/second"')
    assert actor(vm1).reaches(outside.ipv4, PORT, stay=True)
    # Both directions count, so this is 8 s less a burst. A slow lab only makes it longer.
    assert actor(vm1).seconds_to_echo(512 << 10) > 5


@pytest.mark.slow
def test_routes_and_name_servers_reach_the_guest(policy, actor, vm1, outside):
    def apply(expected):
        wait_until(lambda: expected in vm1.run("cat /proc/net/circuit/config").stdout, "the news")
        # The lab's light init has no udev to do this.
        vm1.run("circuit-guest-setup")

    actor(outside).serve(PORT)
    try:
        policy.load("", main=LAB_VMS.replace('dns = "192.0.2.2"',
                                             'dns = "192.0.2.53"\nroutes = "192.0.2.0/24"', 1))
        apply("192.0.2.53")
        assert "nameserver 192.0.2.53" in vm1.run("cat /etc/resolv.conf").stdout
        assert actor(vm1).reaches(outside.ipv4, PORT)
        assert actor(vm1).visit(outside.ipv6, PORT) == "ENETUNREACH"
    finally:
        policy.restore()
        apply("::/0")
    assert actor(vm1).reaches(outside.ipv6, PORT)


@pytest.fixture
def name_server(outside, background):
    """Gives a function that sets the server's records. `outside` also has 192.0.2.21 to .23."""
    extra = "for n in 21 22 23; do ip address %s 192.0.2.$n/32 dev eth0; done"
    hosts, log = "/run/test-hosts", "/run/test-dnsmasq.log"
    outside.run(extra % "replace" + f"; : >{hosts}; : >{log}")
    server = background(outside.spawn(
        "echo $$; exec dnsmasq --keep-in-foreground --user=root --pid-file= --no-resolv --no-hosts "
        f"--conf-file=/dev/null --local=/example/ --addn-hosts={hosts} --log-facility={log} "
        f"--local-ttl=60 --bind-interfaces --listen-address={outside.ipv4}"))
    pid = server.readline()
    # It logs each reading of the file, the first of them once it is ready for signals.
    until_read = f"until grep -q 'read {hosts}' {log}; do sleep 0.1; done"
    outside.run(until_read)

    def publish(records):
        outside.run(f"cat >{hosts}; : >{log}; kill -HUP {pid}; {until_read}",
                    stdin="".join(f"{address} {name}\n" for name, address in records.items()))

    yield publish
    outside.run(extra % "del")


def test_a_name_matches_what_that_vm_was_told(policy, actor, name_server, vm1, vm2, outside):
    one, two = actor(vm1), actor(vm2)
    actor(outside).serve(PORT)
    policy.load(CHAINS + allow("out", 53) + allow(
        "out", PORT, 'to = ["gone.example", "mirror.example", "*.cdn.example"]'))
    name_server({"mirror.example": "192.0.2.21", "other.example": "192.0.2.23",
                 "eu.cdn.example": outside.ipv6})

    assert one.visit("192.0.2.21", PORT) == REFUSED
    assert one.resolve("gone.example") == "unknown name"
    assert one.reaches(one.resolve("mirror.example"), PORT)
    assert one.reaches(one.resolve("EU.cdn.example", "AF_INET6"), PORT)
    assert one.visit(one.resolve("other.example"), PORT) == REFUSED
    assert two.visit("192.0.2.21", PORT) == REFUSED

    name_server({"mirror.example": "192.0.2.22"})
    assert one.resolve("mirror.example") == "192.0.2.22"
    assert one.reaches("192.0.2.22", PORT)


@pytest.mark.slow
def test_with_no_valid_policy_at_start_nothing_is_allowed(policy, actor, vm1, vm2, outside, dom0):
    def state_of_guests():
        return {vm["state"] for vm in dom0.admin("vms") if vm["name"] in ("vm1", "vm2")}

    for server in vm2, outside:
        actor(server).serve(PORT)
    policy.save("verison = 1", main=LAB_POLICY, then="systemctl restart circuit-operator")
    try:
        await_value(state_of_guests, {"unaddressed"})
        assert not dom0.admin("status")["policy"]["valid"]
        for server in vm2, outside:
            assert not actor(vm1).reaches(server.ipv4, PORT, patience=5)
        doctor = dom0.run(["circuit-admin", "doctor"], check=False)
        assert doctor.returncode == 1 and f"{DROP_IN}:1:1" in doctor.stdout
    finally:
        policy.restore()
    await_value(state_of_guests, {"ready"})
    for server in vm2, outside:
        await_value(lambda: actor(vm1).reaches(server.ipv4, PORT), True)
