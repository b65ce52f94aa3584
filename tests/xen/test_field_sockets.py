"""What users of similar systems found broken, where it takes dom0 or several nodes to show."""
import json
import re
import time

import pytest
from traffic import await_value, daemon_pids, stats, try_connect
from xenlab.node import wait_until

PROBE = "/opt/circuit-tests/conformance/probe"
RUN = "/opt/circuit-tests/conformance/run"
PORT = 7300
REJECTED, DROPPED = 2323, 2324
FAMILIES = ["ipv4", "ipv6"]


def probe(node, *arguments):
    return node.run([PROBE, *arguments]).json()


def finding(process, prompt=None, timeout=120):
    if prompt is not None:
        process.write(f"{prompt}\n")
    return json.loads(process.readline(timeout))


@pytest.fixture
def guest(lab):
    """One with no vif."""
    return lab.guest()


@pytest.fixture
def greeter(background):
    """Starts a TCP and UDP server that answers with its node's name."""
    def start(node, host, port=PORT):
        process = background(node.spawn([PROBE, "greet", host, port, node.name]))
        assert finding(process) == "ready"
    return start


def test_each_guest_has_its_own_loopback(vm1, vm2, greeter):
    for vm in vm1, vm2:
        greeter(vm, "127.0.0.1", 8080)
    for vm in vm1, vm2:
        assert probe(vm, "fetch", "127.0.0.1", 8080) == [vm.name] * 2


@pytest.mark.parametrize("family, wildcard", [("ipv4", "0.0.0.0"), ("ipv6", "::")])
def test_an_unshared_port_is_closed_to_the_outside(guest, vm1, dom0, outside, greeter, family,
                                                   wildcard):
    greeter(guest, wildcard)
    assert probe(vm1, "fetch", getattr(guest, family), PORT) == [guest.name] * 2
    assert probe(outside, "errors", PORT, getattr(dom0, family)) == [["ECONNREFUSED"] * 2]


@pytest.mark.slow
def test_the_proxy_holds_no_bytes_for_a_slow_reader(guest, dom0, outside, background):
    def private_kib():
        return int(dom0.run(["grep", "RssAnon", f"/proc/{proxy}/status"]).stdout.split()[1])

    proxy = daemon_pids(dom0)[1]
    port = background(outside.spawn([RUN, "serve", "--port", 0])).readline().split()[-1]
    samples = [private_kib()]
    client = background(guest.spawn(
        [RUN, "client", "proxy", outside.ipv4, "slow-reader", "--slow", "--port", port]))
    while client.running():
        time.sleep(1)
        samples.append(private_kib())
    assert "2 passed" in client.wait().stdout
    assert max(samples) - samples[0] < 1024


def test_waiting_connections_cost_no_cpu(guest, vm2, dom0, outside, greeter, background):
    def daemon_ticks():
        lines = dom0.run(["cat", *(f"/proc/{pid}/stat" for pid in pids)]).stdout.splitlines()
        return sum(int(field) for line in lines for field in line.split()[13:15])

    def events():
        return [stats(vm)["events_received"] for vm in (guest, vm2)]

    def nothing_runs():
        ticks, before = daemon_ticks(), events()
        load = finding(holder, prompt=3)
        seen = {"daemon ticks": daemon_ticks() - ticks, "load": load, "events": events() != before}
        print(seen)
        return seen["daemon ticks"] <= 1 and load < 0.1 and not seen["events"]

    pids = daemon_pids(dom0)
    for server in vm2, outside:
        greeter(server, server.ipv4)
    holder = background(guest.spawn([PROBE, "idle", PORT, vm2.ipv4, outside.ipv4]))
    assert finding(holder) == "ready"
    wait_until(nothing_runs, "three seconds in which nothing runs", 60)
    assert stats(guest)["circuits"] >= 6


def test_a_guest_knows_its_addresses_and_both_families_resolve(guest, outside):
    assert probe(guest, "addresses", "outside") == {
        "own": sorted(["127.0.0.1", "::1", guest.ipv4, guest.ipv6]),
        "resolved": [outside.ipv4, outside.ipv6]}


def test_dns_needs_no_set_up(guest, outside, background):
    background(outside.spawn([
        "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts",
        "--bind-interfaces", f"--listen-address={outside.ipv4}",
        "--host-record=shop.example,192.0.2.80,2001:db8::80"]))
    outside.wait_for_listener(53)
    assert probe(guest, "addresses", "shop.example")["resolved"] == ["192.0.2.80", "2001:db8::80"]
    assert guest.run("dig +short +tcp shop.example").stdout == "192.0.2.80\n"


def test_connecting_udp_names_the_guests_address_and_sends_nothing(guest, vm2, outside):
    before = stats(guest)["udp_flows"]
    sources = probe(guest, "source-for", vm2.ipv4, vm2.ipv6, outside.ipv4, outside.ipv6)
    assert sources == [guest.ipv4, guest.ipv6] * 2
    assert stats(guest)["udp_flows"] == before


def test_a_container_talks_to_its_guest_natively(guest, greeter, background):
    def used():
        now = stats(guest)
        return [now[name] for name in ("tcp_connects", "tcp_accepts", "udp_flows")]

    inside = ["ip", "netns", "exec", "box", PROBE]
    before = used()
    guest.run("ip netns add box")
    try:
        guest.run("""set -e
            ip link add name box0 up type veth peer name eth0 netns box
            ip address add 10.88.0.1/24 dev box0
            ip -netns box address add 10.88.0.2/24 dev eth0
            ip -netns box link set eth0 up""")
        greeter(guest, "0.0.0.0")
        assert finding(background(guest.spawn([*inside, "greet", "0.0.0.0", PORT, "box"])))
        assert guest.run([*inside, "fetch", "10.88.0.1", PORT]).json() == [guest.name] * 2
        assert probe(guest, "fetch", "10.88.0.2", PORT) == ["box"] * 2
    finally:
        guest.run("ip link delete box0; ip netns delete box")
    assert used() == before


@pytest.mark.parametrize("target", ["vm2", "outside"])
def test_what_no_circuit_carries_fails_at_once(request, guest, target):
    node = request.getfixturevalue(target)
    outcomes = probe(guest, "packets", node.ipv4, node.ipv6)
    assert set(outcomes.values()) <= {"ENETUNREACH", "EHOSTUNREACH"}, outcomes
    ping = guest.run(["ping", "-n", "-c1", "-W1", node.ipv4], check=False)
    assert ping.returncode != 0 and "unreachable" in (ping.stdout + ping.stderr).lower()


def test_raw_packets_still_reach_the_guest_itself(guest):
    for address in "127.0.0.1", "::1", guest.ipv4, guest.ipv6:
        assert " 1 received" in guest.run(["ping", "-n", "-c1", address]).stdout


@pytest.mark.slow
def test_a_greedy_guest_leaves_ports_for_the_others(lab, vm1, dom0, outside, greeter, background):
    greeter(outside, outside.ipv4)
    greedy = background(lab.disposable().spawn(
        ["prlimit", "--nofile=65536", PROBE, "exhaust", outside.ipv4, PORT]))
    count, refusal = finding(greedy, timeout=3600)
    assert refusal == "ENOBUFS" and count >= 10000
    for node in vm1, dom0:
        assert probe(node, "fetch", outside.ipv4, PORT) == ["outside"] * 2


@pytest.mark.parametrize("family", FAMILIES)
def test_connections_are_listed_with_their_processes(guest, vm2, greeter, background, family):
    address = getattr(vm2, family)
    greeter(vm2, address)
    assert finding(background(guest.spawn([PROBE, "set-options", address, PORT, "{}"])))
    for node, column in (guest, 4), (vm2, 3):
        rows = [line.split() for line in node.run("circuit-ss -Hnp").stdout.splitlines()]
        [row] = [row for row in rows if row[0] == "ESTAB" and row[column].endswith(f":{PORT}")]
        assert row[column].rpartition(":")[0].strip("[]") == address
        pid = re.search(r"pid=(\d+)", row[5])[1]
        assert PROBE in node.run(["cat", f"/proc/{pid}/cmdline"]).stdout


def test_circuit_ss_lists_what_ss_would_or_refuses(vm1, vm2, greeter, background):
    def states(options):
        shown = vm2.run(f"circuit-ss -Hn {options} sport = :{PORT}").stdout
        return sorted(re.findall("ESTAB|LISTEN|UNCONN", shown))

    greeter(vm2, vm2.ipv4)
    assert finding(background(vm1.spawn([PROBE, "set-options", vm2.ipv4, PORT, "{}"])))
    for option in "-K", "-tK", "--kil", "-s":
        refusal = vm2.run(["circuit-ss", option], check=False)
        assert (refusal.returncode, refusal.stdout) == (2, "") and "cannot" in refusal.stderr
    assert {options: states(options) for options in ("", "-l", "-a", "-ua", "-tua")} == {
        "": ["ESTAB"], "-l": ["LISTEN"], "-a": ["ESTAB", "LISTEN"], "-ua": ["UNCONN"],
        "-tua": ["ESTAB", "LISTEN", "UNCONN"]}


def test_a_shared_udp_port_is_the_source_from_the_first_datagram(policy, vm1, outside, background):
    policy.load(f'share = [{{ ports = {PORT + 2}, vms = "vm:vm1" }}]')
    assert finding(background(outside.spawn([PROBE, "name-ports", outside.ipv4, PORT])))
    before = stats(vm1)["datagrams_sent"]
    assert probe(vm1, "rebind", outside.ipv4, PORT, PORT + 2, 30) == [PORT + 2] * 30
    assert stats(vm1)["datagrams_sent"] == before + 30


def test_a_bind_from_bpf_does_not_wait_for_the_operator(policy, actor, vm1, vm2):
    policy.load(f'share = [{{ ports = {PORT}, mode = "dynamic", vms = "tag:lab" }}]')
    actor(vm2).serve(PORT, proto="udp")
    # Whoever asks is told that the port is taken.
    assert actor(vm1).try_to_serve(PORT, proto="udp") == "EADDRINUSE"
    bind = f"mount -t cgroup2 none /mnt && {PROBE} bind-from-bpf /mnt {vm2.ipv4} {PORT}"
    assert vm1.run(["unshare", "--mount", "sh", "-c", bind]).json() == PORT


@pytest.mark.parametrize("family", FAMILIES)
def test_options_reach_the_proxys_socket(guest, dom0, outside, greeter, background, family):
    early = dict(keepalive=1, idle=700, interval=7, count=3, nodelay=1, tos=0x28, ttl=33)
    late = dict(keepalive=0, idle=800, interval=8, count=4, nodelay=0, tos=0x48, ttl=44)
    address = getattr(outside, family)
    greeter(outside, address)
    client = background(guest.spawn(
        [PROBE, "set-options", address, PORT, json.dumps(early), json.dumps(late)]))
    assert finding(client) == "ready"
    shown = dom0.run(f"ss -Htnpo state established dport = :{PORT}").stdout
    [(pid, descriptor)] = re.findall(r'"circuit-proxy",pid=(\d+),fd=(\d+)', shown)
    assert "keepalive" in shown
    assert probe(dom0, "options-of", pid, descriptor) == early
    assert finding(client, prompt="") == "ready"
    await_value(lambda: probe(dom0, "options-of", pid, descriptor), late)


@pytest.mark.parametrize("route, error", [("unreachable", "EHOSTUNREACH"), ("prohibit", "EACCES")])
def test_the_hosts_errors_keep_their_errno(guest, dom0, route, error):
    hosts = "192.0.2.77", "2001:db8::77"
    dom0.run("; ".join(f"ip route add {route} {host}" for host in hosts))
    try:
        native = probe(dom0, "errors", PORT, *hosts)
        assert native == [[error] * 2] * 2
        assert probe(guest, "errors", PORT, *hosts) == native
    finally:
        dom0.run("; ".join(f"ip route delete {route} {host}" for host in hosts))


def test_an_absent_neighbour_is_unreachable(guest):
    assert try_connect(guest, "192.0.2.78", PORT) == "EHOSTUNREACH"


def test_a_full_udp_ring_drops_and_counts(guest, dom0, outside, greeter, background):
    count = 1000
    greeter(outside, outside.ipv4)
    sender = background(guest.spawn([PROBE, "flood", outside.ipv4, PORT, count]))
    assert finding(sender) == "outside"
    before = stats(guest)
    dom0.run("systemctl kill --signal=STOP circuit-proxy")
    try:
        assert finding(sender, prompt="") == count
        after = stats(guest)
    finally:
        dom0.run("systemctl kill --signal=CONT circuit-proxy")
    sent, dropped = (after[name] - before[name] for name in ("datagrams_sent", "datagrams_dropped"))
    assert sent > 0 and dropped > 0 and sent + dropped == count
    assert finding(sender, prompt="") == ["outside", 0], "the same flow still carries datagrams"


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("target", ["vm2", "outside"])
def test_policy_judges_each_udp_flow_and_lets_replies_in(request, guest, greeter, target, family):
    server = request.getfixturevalue(target)
    address = getattr(server, family)
    for port in PORT, REJECTED, DROPPED, PORT + 1:
        greeter(server, address, port)
    # From a port that the policy rejects as a destination, so only a reply can get back to it.
    assert probe(guest, "flows", address, REJECTED, PORT, REJECTED, DROPPED, PORT + 1) == {
        str(PORT): target, str(REJECTED): "ECONNREFUSED", str(DROPPED): "silence",
        str(PORT + 1): target}
