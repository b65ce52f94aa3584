"""Ports of the host that lead to VMs, as a client on another machine finds them."""
import threading
import uuid

import pytest
from live_policy import DROP_IN
from traffic import await_value, daemon_pids

PORT = 7500
REFUSED = "ECONNREFUSED"
OTHER_CLIENT = "192.0.2.31"


def share(mode, ports, vms, more=""):
    return f"""
    [[share]]
    ports = "{ports}"
    mode = "{mode}"
    vms = {vms!r}
    {more}
    """


def holders(dom0):
    return sorted((holder["vm"], holder["proto"], holder["port"])
                  for entry in dom0.admin("ports") for holder in entry["holders"]
                  if holder["state"] == "serving")


def test_a_fixed_share_shows_the_guest_its_real_clients(policy, actor, vm1, outside, dom0):
    client = actor(outside)
    # The TCP server is there before the share, and the UDP one after it.
    actor(vm1).serve(PORT)
    policy.load(share("fixed", f"{PORT}-{PORT + 1}", "vm:vm1"))
    actor(vm1).serve(PORT, proto="udp")
    for proto in "tcp", "udp":
        client.await_visit(f"vm1 sees {outside.ipv4}", dom0.ipv4, PORT, proto)
        assert client.visit(dom0.ipv6, PORT, proto) == f"vm1 sees {outside.ipv6}"
    assert holders(dom0) == [("vm1", "tcp", PORT), ("vm1", "udp", PORT)]

    assert client.reaches(dom0.ipv4, PORT, stay=True)
    ends = [(row["from"]["vm"], row["from"]["address"], row["to"]["vm"], row["path"])
            for row in dom0.admin("circuits", "--port", PORT, "--proto", "tcp")]
    assert (None, outside.ipv4, "vm1", "proxy") in ends


def test_explain_the_event_and_the_result_agree_on_a_loopback_client(policy, actor, vm1, outside,
                                                                     dom0):
    policy.load(share("fixed", PORT, "vm:vm1") +
                share("fixed", PORT + 1, "vm:vm1", 'address = "127.0.0.1"'))
    actor(vm1).serve(PORT, PORT + 1)
    await_value(lambda: len(holders(dom0)), 2)
    actor(outside).await_visit(f"vm1 sees {outside.ipv4}", dom0.ipv4, PORT)

    def explain(port):
        answer = dom0.admin("policy", "explain", "--from", "127.0.0.1", "--to", "127.0.0.1",
                            "--proto", "tcp", "--port", port)
        return answer["verdict"], answer["rule"]

    assert actor(dom0).visit("127.0.0.1", PORT) == "ECONNRESET"
    event, = dom0.admin("events", "--vm", "vm1", "--last", 1)
    assert (event["kind"], event["rule"]) == explain(PORT) == ("reject", "builtin:loopback")
    assert actor(dom0).visit("127.0.0.1", PORT + 1) == "vm1 sees 127.0.0.1"
    assert explain(PORT + 1)[0] == "accept"


@pytest.mark.parametrize("served, other", [("IPv4", "IPv6"), ("IPv6", "IPv4")])
def test_a_server_of_one_family_is_named_as_such(served, other, policy, actor, vm1, outside, dom0):
    def families():
        return [holder["families"] for entry in dom0.admin("ports") for holder in entry["holders"]
                if holder["state"] == "serving"]

    policy.load(share("fixed", f"{PORT}-{PORT + 1}", "vm:vm1"))
    for proto in "tcp", "udp":
        actor(vm1).serve(PORT, proto=proto, address="0.0.0.0" if served == "IPv4" else vm1.ipv6)
    actor(vm1).serve(PORT + 1)
    await_value(families, [[served.lower()], [served.lower()], ["ipv4", "ipv6"]])
    assert f"serving, {served} only" in dom0.run("circuit-admin ports").stdout
    doctor = dom0.run("circuit-admin doctor", check=False).stdout
    assert f"port {PORT} by {served} only, so {other} clients" in doctor

    for proto in "tcp", "udp":
        actor(outside).await_visit(f"vm1 sees {getattr(outside, served.lower())}",
                                   getattr(dom0, served.lower()), PORT, proto)
        assert not actor(outside).reaches(getattr(dom0, other.lower()), PORT, proto, patience=1)
        await_value(lambda: [event["message"] for event in dom0.admin(
            "events", "--vm", "vm1", "--proto", proto, "--last", 1)],
            [f"the server listens on {served} only, and the client came by {other}"])


def test_nothing_that_is_not_shared_is_reachable(policy, actor, vm1, vm2, outside, dom0):
    policy.load(share("fixed", f"{PORT}-{PORT + 2}", "vm:vm1",
                      f'address = "{dom0.ipv4}"\nproto = "tcp"'))
    client = actor(outside)
    actor(vm1).serve(PORT + 1, address="127.0.0.1")
    actor(vm2).serve(PORT + 2)
    actor(vm1).serve(PORT, proto="udp")
    actor(vm1).serve(PORT + 3, PORT)
    client.await_visit(f"vm1 sees {outside.ipv4}", dom0.ipv4, PORT)
    assert client.visit(dom0.ipv6, PORT) == REFUSED
    assert client.visit(dom0.ipv4, PORT, "udp") == REFUSED
    for port in PORT + 1, PORT + 2, PORT + 3:
        assert client.visit(dom0.ipv4, port) == REFUSED


@pytest.mark.slow
def test_a_bind_to_a_fixed_share_needs_no_operator(policy, actor, vm1, outside, dom0):
    policy.load(share("fixed", PORT, "vm:vm1") + share("dynamic", PORT + 1, "tag:lab"))
    # Once this has been answered, the guest has the list of shares.
    actor(vm1).serve(PORT + 1)
    operator = daemon_pids(dom0)[0]
    dom0.run(["kill", "-STOP", operator])
    try:
        # A bind that asked would wait 10 s for its answer.
        vm1.run(f"timeout 8 socat -u /dev/null UDP-SENDTO:127.0.0.1:9,bind=:{PORT}")
        actor(vm1).serve(PORT)
    finally:
        dom0.run(["kill", "-CONT", operator])
    actor(outside).await_visit(f"vm1 sees {outside.ipv4}", dom0.ipv4, PORT)


@pytest.mark.parametrize("proto", ["tcp", "udp"])
def test_a_dynamic_port_is_the_first_vms_until_it_closes(proto, policy, actor, vm1, vm2, outside,
                                                         dom0):
    one, two, client = actor(vm1), actor(vm2), actor(outside)
    policy.load(share("dynamic", f"{PORT}-{PORT + 9}", "tag:lab"))
    one.serve(PORT, proto=proto)
    client.await_visit(f"vm1 sees {outside.ipv4}", dom0.ipv4, PORT, proto)
    assert two.try_to_serve(PORT, proto=proto) == "EADDRINUSE"
    two.serve(PORT + 1, proto=proto)
    await_value(lambda: holders(dom0), [("vm1", proto, PORT), ("vm2", proto, PORT + 1)])

    one.stop(PORT, proto)
    await_value(lambda: holders(dom0), [("vm2", proto, PORT + 1)])
    two.serve(PORT, proto=proto)
    client.await_visit(f"vm2 sees {outside.ipv6}", dom0.ipv6, PORT, proto)


def test_a_balanced_port_is_spread_over_those_that_listen(policy, actor, vm1, vm2, outside, dom0):
    def servers_at(address):
        return {actor(outside).visit(address, PORT) for _ in range(4)}

    policy.load(share("balanced", PORT, "tag:lab", f'proto = "tcp"\nto_port = {PORT + 1}'))
    for guest in vm1, vm2:
        actor(guest).serve(PORT + 1)
    await_value(lambda: holders(dom0), [("vm1", "tcp", PORT), ("vm2", "tcp", PORT)])
    assert servers_at(dom0.ipv4) == {f"vm1 sees {outside.ipv4}", f"vm2 sees {outside.ipv4}"}
    actor(vm1).stop(PORT + 1)
    assert servers_at(dom0.ipv6) == {f"vm2 sees {outside.ipv6}"}


@pytest.mark.slow
def test_a_dead_vm_gives_its_ports_up(policy, actor, cast, lab, vm1, outside, dom0):
    victim = lab.disposable()
    policy.load(share("dynamic", PORT, "tag:lab") +
                share("balanced", PORT + 1, "tag:lab", 'proto = "tcp"'))
    for guest in victim, vm1:
        actor(guest).serve(PORT + 1)
    for proto in "tcp", "udp":
        actor(victim).serve(PORT, proto=proto)
        assert actor(vm1).try_to_serve(PORT, proto=proto) == "EADDRINUSE"
    await_value(lambda: len(holders(dom0)), 4)
    transfer = actor(outside).start_transfer(dom0.ipv4, PORT)

    victim.destroy()
    cast.dismiss(victim.name)
    for _ in range(4):
        assert actor(outside).visit(dom0.ipv4, PORT + 1) == f"vm1 sees {outside.ipv4}"
    await_value(transfer, "ECONNRESET")
    await_value(lambda: holders(dom0), [("vm1", "tcp", PORT + 1)])
    for proto in "tcp", "udp":
        actor(vm1).serve(PORT, proto=proto)
        actor(outside).await_visit(f"vm1 sees {outside.ipv4}", dom0.ipv4, PORT, proto)


@pytest.mark.slow
def test_a_port_that_the_host_uses_is_not_taken(policy, actor, vm1, dom0):
    actor(dom0).serve(PORT)
    result = policy.try_to_load(share("fixed", PORT, "vm:vm1"))
    assert result.returncode == 1
    assert f"{DROP_IN}:2:" in result.stderr and str(PORT) in result.stderr
    assert dom0.admin("ports") == []

    policy.load(share("dynamic", PORT, "tag:lab"))
    assert actor(vm1).try_to_serve(PORT) == "EADDRINUSE"


@pytest.mark.slow
def test_withdrawing_a_share_resets_its_clients(policy, actor, vm1, outside, dom0):
    policy.load(share("fixed", PORT, "vm:vm1"))
    actor(vm1).serve(PORT)
    await_value(lambda: holders(dom0), [("vm1", "tcp", PORT)])
    transfer = actor(outside).start_transfer(dom0.ipv4, PORT)
    assert policy.load(share("fixed", f"{PORT}-{PORT + 1}", "vm:vm1"))["reset"] == 0
    assert transfer() == "flowing"
    assert policy.load("")["reset"] == 1
    await_value(transfer, "ECONNRESET")
    assert actor(outside).visit(dom0.ipv4, PORT) == REFUSED


@pytest.fixture
def second_client_address(outside):
    outside.run(f"ip address replace {OTHER_CLIENT}/32 dev eth0")
    yield
    outside.run(f"ip address del {OTHER_CLIENT}/32 dev eth0")


def test_the_input_hook_stops_a_client_before_its_handshake(policy, actor, second_client_address,
                                                            vm1, outside, dom0):
    client = actor(outside)
    policy.load(share("fixed", f"{PORT}-{PORT + 1}", "vm:vm1") + f"""
    [chain.in]
    hook = "input"
    [[chain.in.rule]]
    from = "{OTHER_CLIENT}"
    dport = {PORT}
    verdict = "reject"
    [[chain.in.rule]]
    from = "{OTHER_CLIENT}"
    verdict = "drop"
    """)
    actor(vm1).serve(PORT + 1, PORT)
    actor(vm1).serve(PORT, proto="udp")
    for proto in "tcp", "udp":
        client.await_visit(f"vm1 sees {outside.ipv4}", dom0.ipv4, PORT, proto)
    assert client.handshake(dom0.ipv4, PORT, source=OTHER_CLIENT) == REFUSED
    assert client.handshake(dom0.ipv4, PORT + 1, patience=1, source=OTHER_CLIENT) == "silence"
    assert not client.reaches(dom0.ipv4, PORT, "udp", patience=1, source=OTHER_CLIENT)
    await_value(lambda: min(policy.hits().values()) > 0, True)


@pytest.mark.slow
def test_the_bind_hook_decides_who_may_take_a_port(policy, actor, vm1, vm2, outside, dom0):
    policy.load(share("dynamic", PORT, "tag:lab") + """
    [chain.ports]
    hook = "bind"
    policy = "reject"
    [[chain.ports.rule]]
    from = "vm:vm2"
    verdict = "accept"
    """)
    assert actor(vm1).try_to_serve(PORT) == "EACCES"
    actor(vm2).serve(PORT)
    actor(outside).await_visit(f"vm2 sees {outside.ipv4}", dom0.ipv4, PORT)
    assert [(event["vm"], event["rule"]) for event in policy.events("reject")] == [
        ("vm1", "ports#policy")]


@pytest.mark.slow
def test_a_client_starts_a_vm_and_is_held_for_it(policy, actor, start_command, lab, outside, dom0):
    guest = lab.stopped()
    start_command(f"xl create --quiet {guest.define()}")
    policy.load(share("fixed", PORT, f"vm:{guest.name}", 'proto = "tcp"\nstart_on_demand = true'))
    assert not guest.is_up()

    client, answers = actor(outside), []
    visit = threading.Thread(
        target=lambda: answers.append(client.call("visit", dom0.ipv4, PORT, patience=200)))
    visit.start()
    try:
        guest.wait_until_up()
        guest.wait_for_circuit()
        actor(guest).serve(PORT)
    finally:
        visit.join()
    assert answers == [f"{guest.name} sees {outside.ipv4}"]
    assert actor(guest).sent_by_circuit() > 0
    assert [event["vm"] for event in policy.events("start", "start-failed")] == [guest.name]


@pytest.mark.slow
def test_failed_starts_refuse_the_client_and_are_limited(policy, actor, start_command, outside,
                                                         dom0):
    starts = start_command("false")
    # A fresh name, since the operator remembers each one's starts.
    name = f"broken-{uuid.uuid4().hex[:6]}"
    policy.load(f"[vm.{name}]" +
                share("fixed", PORT, f"vm:{name}", 'proto = "tcp"\nstart_on_demand = true'))
    for _ in range(12):
        assert actor(outside).visit(dom0.ipv4, PORT) in (REFUSED, "ECONNRESET")
    assert 1 <= len(starts()) < 12 and set(starts()) == {name}
    failures = policy.events("start-failed")
    assert {event["vm"] for event in failures} == {name}
    assert "rate limit" in failures[-1]["message"]
