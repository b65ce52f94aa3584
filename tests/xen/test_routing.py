"""Which connections get a circuit, and which are refused."""
import pytest
from live_policy import LAB_POLICY
from traffic import ECHO_CLIENT, ECHO_SERVER, await_value, echo, start, stats, try_connect

PORT = 7100


def test_loopback_and_a_vif_stay_native(vm1, vm2, background):
    for guest in vm1, vm2:
        background(start(guest, ECHO_SERVER, PORT))
    before = stats(vm1)
    for address in "127.0.0.1", "::1", vm1.ipv4, vm2.vif_address:
        assert echo(background(start(vm1, ECHO_CLIENT, address, PORT))) == "ok"
    assert stats(vm1)["bytes_sent"] == before["bytes_sent"]
    assert echo(background(start(vm1, ECHO_CLIENT, vm2.ipv4, PORT))) == "ok"
    assert stats(vm1)["bytes_sent"] == before["bytes_sent"] + (1 << 20)


def test_another_namespace_stays_native(vm1):
    before = stats(vm1)["tcp_connects"]
    script = (f"ip link set lo up; ip address add {vm1.ipv4}/24 dev lo; "
              f"socat TCP-LISTEN:{PORT} 'SYSTEM:echo hello' & "
              f"socat -u TCP:198.51.100.12:{PORT},retry=100,interval=0.1 -")
    assert vm1.run(["unshare", "--net", "sh", "-c", script]).stdout == "hello\n"
    assert stats(vm1)["tcp_connects"] == before


def test_a_route_that_the_guest_has_wins(vm1):
    def device(address):
        return vm1.run(["ip", "--json", "route", "get", address]).json()[0]["dev"]

    vm1.run("ip route add default via 203.0.113.1")
    try:
        vm1.reload_module()
        assert (device("192.0.2.2"), device("198.51.100.12")) == ("eth0", "eth0")
        vm1.run("ip route add 198.51.100.0/24 dev circuit0")
        assert (device("192.0.2.2"), device("198.51.100.12")) == ("eth0", "circuit0")
    finally:
        vm1.run("ip route del default via 203.0.113.1")
        vm1.reload_module()


@pytest.fixture
def routed_by_vif(vm2):
    """vm2, whose vif has the route to everywhere."""
    ranges = ["198.51.100.0/25", "192.0.2.0/25", "2001:db8::/96", "2001:db8:1::/96"]
    vm2.run("set -e; ip address add 2001:db8:2::12/64 dev eth0 nodad; " + "; ".join(
        f"ip route add {where} via {'2001:db8:2::1' if ':' in where else '203.0.113.1'}"
        for where in ranges))
    yield vm2
    vm2.run("; ".join(f"ip route delete {where}" for where in ranges)
            + "; ip address delete 2001:db8:2::12/64 dev eth0")


def test_a_udp_answer_returns_by_circuit_though_a_vif_has_the_route(routed_by_vif, policy, actor,
                                                                    vm1, outside, dom0):
    server = routed_by_vif
    policy.load(f'share = [{{ ports = {PORT}, vms = "vm:vm2" }}]', main=LAB_POLICY)
    actor(server).serve(PORT, proto="udp")
    actor(server).serve(PORT + 1, proto="udp", address=server.ipv4)
    for family in "ipv4", "ipv6":
        own, far = getattr(vm1, family), getattr(outside, family)
        assert actor(vm1).visit(getattr(server, family), PORT, "udp") == f"vm2 sees {own}"
        actor(outside).await_visit(f"vm2 sees {far}", getattr(dom0, family), PORT, "udp")
    assert actor(vm1).visit(server.ipv4, PORT + 1, "udp") == f"vm2 sees {vm1.ipv4}"

    before = stats(server)["datagrams_sent"]
    assert actor(vm1).call("visit", server.vif_address, PORT, "udp") == (
        f"vm2 sees {vm1.vif_address}")
    server.run(f"echo unasked | socat -u - UDP:{vm1.ipv4}:{PORT}")
    server.run("nft -f -", stdin="table inet test { chain out { type filter hook output "
               "priority 0; oifname circuit0 drop; }; }")
    try:
        assert actor(vm1).visit(server.ipv4, PORT, "udp", patience=1) == "silence"
    finally:
        server.run("nft delete table inet test")
    assert stats(server)["datagrams_sent"] == before


def test_no_caller_draws_udp_out_of_a_tunnel(actor, vm1, vm2):
    actor(vm2).serve(PORT, proto="udp")
    vm2.run("modprobe tun && ip tuntap add tunnel mode tun && ip link set tunnel up && "
            f"ip route add {vm1.ipv4} dev tunnel")
    try:
        before = stats(vm2)
        assert actor(vm1).visit(vm2.ipv4, PORT, "udp", patience=1) == "silence"
        await_value(lambda: stats(vm2)["datagrams_received"], before["datagrams_received"] + 1)
        assert stats(vm2)["datagrams_sent"] == before["datagrams_sent"]
    finally:
        vm2.run("ip link delete tunnel")


def test_udp_that_was_routed_by_circuit_follows_a_new_route(actor, vm1, vm2):
    actor(vm2).serve(PORT, proto="udp")
    client = f"""
        import socket, subprocess
        sock = socket.socket(type=socket.SOCK_DGRAM)
        for change in "true", "ip route add {vm2.ipv4} dev eth0":
            subprocess.run(change.split(), check=True)
            sock.sendto(b"?", ("{vm2.ipv4}", {PORT}))
            print(sock.recv(100).decode().split()[-1])
    """
    try:
        assert vm1.python(client).stdout.split() == [vm1.ipv4, vm1.vif_address]
    finally:
        vm1.run(f"ip route delete {vm2.ipv4} dev eth0")


def test_circuit0_stays_in_its_namespace(vm1):
    moved = vm1.run("ip netns add box && ip link set circuit0 netns box", check=False)
    vm1.run("ip netns delete box")
    assert moved.returncode != 0 and "Invalid argument" in moved.stderr


def test_circuit0_takes_no_calls_while_it_is_down(actor, vm1, vm2):
    actor(vm2).serve(PORT)
    vm2.run("ip link set circuit0 down")
    try:
        assert actor(vm1).visit(vm2.ipv4, PORT) == "ECONNREFUSED"
    finally:
        vm2.run("ip link set circuit0 up && circuit-guest-setup")
    assert actor(vm1).reaches(vm2.ipv6, PORT)


@pytest.mark.slow
def test_systemd_sets_circuit0_up_again_and_its_journal_stays_clean(lab, actor, outside):
    def settings():
        return guest.run("ip -brief address show circuit0; ip route; ip -6 route").stdout

    guest = lab.disposable(init="systemd")
    actor(outside).serve(PORT)
    before = settings()
    guest.run("ip link set circuit0 down")
    assert settings() != before
    guest.run("ip link set circuit0 up")
    await_value(settings, before)
    assert actor(guest).reaches(outside.ipv4, PORT) and actor(guest).reaches(outside.ipv6, PORT)

    # As when settings come while the helper runs.
    guest.run("for i in 1 2 3; do systemctl --no-block restart circuit-guest; done; "
              "systemctl start circuit-guest")
    journal = guest.run("journalctl --sync; journalctl --unit circuit-guest").stdout
    assert "Finished" in journal and "Failed" not in journal and "killed" not in journal
    assert settings() == before


@pytest.mark.parametrize("target", ["vm2", "outside"])
def test_a_closed_port_and_a_rule_refuse_and_drop_is_silent(request, target, vm1, dom0, background):
    server = request.getfixturevalue(target)
    for port in 2323, 2324:
        background(start(server, ECHO_SERVER, port))
    before = dom0.admin("status")["counters"]["connects"]
    for address in server.ipv4, server.ipv6:
        assert try_connect(vm1, address, PORT + 1) == "ECONNREFUSED"
        assert try_connect(vm1, address, 2323) == "ECONNREFUSED"
    assert try_connect(vm1, server.ipv4, 2324, patience=2) == "silence"

    def counted():
        now = dom0.admin("status")["counters"]["connects"]
        return {name: now[name] - before[name] for name in ("refused", "rejected", "dropped")}

    await_value(counted, {"refused": 2, "rejected": 2, "dropped": 1})


def test_the_host_is_closed_unless_a_rule_names_it(vm1, dom0, background):
    background(start(dom0, ECHO_SERVER, PORT))
    # The lab's policy accepts all of 192.0.2.0/24, and names only 192.0.2.1 of the host's.
    dom0.run("ip address add 192.0.2.77/32 dev uplink")
    try:
        assert try_connect(vm1, "192.0.2.77", PORT) == "ECONNREFUSED"
    finally:
        dom0.run("ip address del 192.0.2.77/32 dev uplink")
    assert try_connect(vm1, dom0.ipv4, PORT) == "connected"


def test_circuit_admin_shows_each_circuit(vm1, vm2, outside, dom0, background):
    for server in vm2, outside:
        background(start(server, ECHO_SERVER, PORT + 2))
        assert echo(background(start(vm1, ECHO_CLIENT, server.ipv4, PORT + 2))) == "ok"
    shown = [(row["from"]["vm"], row["to"]["vm"], row["to"]["address"], row["path"], row["rule"],
              row["sent_bytes"], row["received_bytes"])
             for row in dom0.admin("circuits") if row["to"]["port"] == PORT + 2]
    assert shown == [
        ("vm1", "vm2", vm2.ipv4, "direct", "VMs reach each other", 1 << 20, 1 << 20),
        ("vm1", None, outside.ipv4, "proxy", "VMs reach the outside", 1 << 20, 1 << 20)]
    row = next(row for row in dom0.admin("vms") if row["name"] == "vm1")
    assert (row["state"], row["addresses"]) == ("ready", [vm1.ipv4, vm1.ipv6])
    assert f"vm2:{PORT + 2}" in dom0.run(["circuit-admin", "circuits"]).stdout


def test_a_broken_policy_is_reported_with_its_place(dom0):
    text = '[chain.out]\nhook = "output"\n[[chain.out.rule]]\ndprot = 80\nverdict = "accept"\n'
    dom0.run("cat >/tmp/broken.toml", stdin=text)
    result = dom0.run(["circuit-admin", "policy", "check", "/tmp/broken.toml"], check=False)
    assert result.returncode == 1
    assert '/tmp/broken.toml:4:1: unknown key "dprot"; did you mean "dport"?' in result.stderr
