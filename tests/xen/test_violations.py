"""A guest that breaks the protocol loses that circuit, link or channel, and hurts nobody else."""
import contextlib

import pytest
from live_policy import LAB_POLICY, share
from rogue import ECHO_PORT, PORT, REJECTED_PORT, Rogue
from traffic import await_value, daemon_pids, start, stats, zombies
from xenlab.paths import SCRIPTS_IN_NODE

pytest_plugins = ["rogue_fixtures"]
pytestmark = pytest.mark.usefixtures("no_harm")

RESET = "ConnectionResetError"
RESERVE = "/sys/module/xen_circuit/parameters/grant_reserve"
GRANTS_PER_DISK_RING = 1056
QUICK_AND_SLOW = pytest.mark.parametrize("which", [
    pytest.param(slice(0, None, 3), id="some"),
    pytest.param(slice(None), id="all", marks=pytest.mark.slow)])

OPERATOR_FAULTS = [
    "control-type", "control-short", "control-long", "control-flicker", "no-hello", "second-hello",
    "control-write-position", "control-read-position", "operators-position", "chosen-id",
    "operators-type", "proxys-type", "unknown-protocol"]

# Each is a violation, for a module and for the proxy alike.
CALLER_FAULTS = [
    ("write-position", "circuit reset"),
    ("read-position", "circuit reset"),
    ("generation", "circuit reset"),
    ("position-flicker", "circuit reset"),
    ("commit-without-move", "circuit reset"),
    ("second-offer", "circuit reset"),
    ("false-commit", "circuit reset"),
    ("open-nonce", "circuit reset"),
    ("open-bell", "link down"),
    ("link-flicker", "link down"),
    ("link-read-position", "link down"),
    ("link-type", "link down"),
    ("link-write-position", "link down"),
    ("half-a-message", "link down"),
    ("ring-size", "link down"),
    ("ring-without-refs", "link down"),
]

# With what the calling program sees.
CALLEE_FAULTS = [
    ("callee-write-position", "circuit reset", RESET),
    ("callee-read-position", "circuit reset", RESET),
    ("mapped-without-offer", "circuit reset", RESET),
    ("false-move", "circuit reset", RESET),
    ("early-release", "circuit reset", RESET),
    ("offer-from-mapper", "circuit reset", RESET),
    ("answer-cookie", "circuit reset", RESET),
    ("answer-bell", "link down", "EHOSTUNREACH"),
]

# Keeps both directions busy, so that a bad position in either is met, and says how that ended.
CHAT = """
    import errno, socket, sys
    def chat(open_connection):
        try:
            with open_connection() as connection:
                connection.settimeout(0.05)
                while True:
                    connection.send(b"x")
                    try:
                        data = connection.recv(4096)
                    except TimeoutError:
                        continue
                    if not data or data.strip(b"x"):
                        return "bytes that were never sent" if data else "a clean end"
        except ConnectionError as error:
            return type(error).__name__
        except OSError as error:
            return errno.errorcode[error.errno]
"""
CHATTY_SERVER = CHAT + """
    listener = socket.create_server(("", int(sys.argv[1])))
    print("ready")
    while True:
        print(chat(lambda: listener.accept()[0]))
"""
CHATTY_CLIENT = CHAT + """
    print("ready")
    for _ in sys.stdin:
        print(chat(lambda: socket.create_connection((sys.argv[1], int(sys.argv[2])))))
"""

ENDLESS_SERVER = """
    import socket, sys
    connection = socket.create_server(("", int(sys.argv[1])))
    print("ready")
    connection, sent = connection.accept()[0], 0
    connection.settimeout(1)
    try:
        while True:
            sent += connection.send(bytes(1 << 16))
    except TimeoutError:
        print(sent)
    input()
"""

PATIENT_SERVER = """
    import socket, sys
    listener = socket.create_server(("", int(sys.argv[1])))
    print("ready")
    connection = listener.accept()[0]
    while True:
        connection.sendall(bytes(1 << 16))
"""

DEAF_SERVER = """
    import socket, sys
    listener = socket.create_server(("", int(sys.argv[1])), backlog=1024)
    print("ready")
    input()
"""

UDP_SERVER = """
    import socket, sys
    server = socket.socket(type=socket.SOCK_DGRAM)
    server.bind(("", int(sys.argv[1])))
    print("ready")
    while True:
        data, client = server.recvfrom(1 << 16)
        print(data.decode(), client[0])
        server.sendto(data, client)
"""

# Calls until it cannot, and prints how often it could and why not. `keep` leaves them open.
PERSISTENT_CLIENT = """
    import errno, resource, socket, sys
    resource.setrlimit(resource.RLIMIT_NOFILE, (1 << 15, 1 << 15))
    sockets = []
    try:
        while len(sockets) < 10_000:
            connection = socket.socket()
            connection.connect((sys.argv[1], int(sys.argv[2])))
            if sys.argv[3] != "keep":
                connection.recv(1)
                connection.close()
            sockets.append(connection)
    except OSError as error:
        print(len(sockets), errno.errorcode[error.errno])
    input()
"""


@pytest.fixture(params=["vm2", "outside"])
def target(request):
    """Behind the one is a guest's module, and before the other the proxy."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def counted(dom0, vm2):
    """Checks the violations that the operator has heard of, and those that vm2 has found."""
    def counts():
        return dom0.admin("status")["counters"]["violations"], stats(vm2)["violations"]

    @contextlib.contextmanager
    def expect(count, by=None):
        in_all, by_vm2 = counts()
        yield
        await_value(counts, (in_all + count, by_vm2 + (count if by and by.name == "vm2" else 0)))

    return expect


def go_on(process):
    process.write("\n")
    return process.readline()


def disk_reads(guest):
    return guest.run("dd if=/dev/xvda iflag=direct bs=1M count=16 | wc -c").stdout == "16777216\n"


@QUICK_AND_SLOW
def test_a_fault_on_the_control_channel_closes_it(which, rogue, vm2, dom0, counted):
    faults = OPERATOR_FAULTS[which]
    before = rogue.as_listed(dom0)["counters"]["violations"]
    with counted(len(faults)):
        for fault in faults:
            assert rogue.play(fault, vm2) == "channel closed", fault
    listed = rogue.as_listed(dom0)
    assert listed["state"] == "quarantined"
    assert listed["counters"]["violations"] == before + len(faults)


def test_an_unknown_abi_version_is_refused_and_shown(rogue, vm2, dom0):
    with rogue.start("unknown-version", vm2, ECHO_PORT) as process:
        assert process.readline() == "EPROTONOSUPPORT"
        listed = rogue.as_listed(dom0)
        assert (listed["state"], listed["abi_version"]) == ("incompatible", 99)
        assert "speaks ABI version 99" in dom0.run("circuit-admin vms").stdout
        assert go_on(process) == "not served"


def test_a_module_without_any_feature_is_served(rogue, vm2, outside):
    for server in vm2, outside:
        assert rogue.play("oldest-module", server, ECHO_PORT) == "echoed"


@pytest.mark.slow
def test_a_channel_that_cannot_be_mapped_is_reported(rogue, vm2, dom0):
    for fault in "control-refs", "control-order":
        assert rogue.play("oldest-module", vm2, ECHO_PORT) == "echoed"
        with rogue.start(fault, vm2) as process:
            assert process.readline() == "published"
            await_value(lambda: "cannot open the channel" in rogue.as_listed(dom0)["message"], True)
            assert go_on(process) == "not connected", fault


@pytest.mark.slow
def test_a_guests_text_in_xenstore_reaches_no_path_and_no_log(rogue, vm2, dom0):
    assert rogue.play("oldest-module", vm2, ECHO_PORT) == "echoed"
    with rogue.start("epoch-text", vm2) as process:
        assert process.readline() == "published"
        shown = dom0.run("sleep 2; journalctl -a -u circuit-operator; circuit-admin vms --json; "
                         "circuit-admin events --json").stdout
        assert rogue.guest.name in shown and "ROGUE" not in shown
        assert "cannot open the channel" not in rogue.as_listed(dom0)["message"]
        assert go_on(process) == "not connected"


def test_a_guest_cannot_use_anothers_address(rogue, vm1, vm2, outside, counted):
    before = stats(vm2)["tcp_accepts"]
    with counted(3):
        for server, source in (vm2, vm1.ipv4), (vm2, vm1.ipv6), (outside, vm1.ipv4):
            assert rogue.play("bare-call", server, ECHO_PORT,
                              source) == "rejected with EADDRNOTAVAIL"
    assert stats(vm2)["tcp_accepts"] == before


def test_a_guest_cannot_take_or_free_anothers_shared_port(rogue, vm1, outside, dom0, policy, actor):
    policy.load(share("dynamic", PORT, "tag:lab") + share("fixed", PORT + 1, "vm:vm1"), LAB_POLICY)
    actor(vm1).serve(PORT + 1, PORT)
    with rogue.start("others-port", dom0) as process:
        assert process.readline() == "EADDRINUSE"
        for port in PORT, PORT + 1:
            assert actor(outside).visit(dom0.ipv4, port) == f"vm1 sees {outside.ipv4}"
        assert go_on(process) == "not called"
    assert 'VM "vm1" has the shared port' in [event["message"] for event in policy.events("refuse")]


def test_a_guest_cannot_end_anothers_circuit_or_link(target, rogue, dom0, counted):
    def bystanders_circuits():
        return {row["id"] for row in dom0.admin("circuits", "--vm", "vm1", "--port", ECHO_PORT)}

    def bystanders_refusals():
        """A circuit stays listed after one CLOSED, so this is what shows that it was believed."""
        listed = next(vm for vm in dom0.admin("vms") if vm["name"] == "vm1")
        return listed["counters"]["connects"]["refused"]

    await_value(lambda: len(bystanders_circuits()), 2)
    before, refusals = bystanders_circuits(), bystanders_refusals()
    with counted(0):
        assert rogue.play("others-circuits", target, ECHO_PORT) == "echoed"
    assert bystanders_circuits() == before
    assert bystanders_refusals() == refusals


@pytest.mark.slow
def test_a_link_leads_to_the_domain_that_the_operator_names(target, rogue):
    assert rogue.play("link-domain", target, ECHO_PORT) == "echoed"


@pytest.mark.slow
def test_a_datagram_goes_only_where_it_was_allowed(rogue, vm1, vm2, outside, background, counted):
    def send(called, address, port):
        return rogue.play("datagram-peer", called, stdin=f"{address} {port}\n")

    server = background(start(vm2, UDP_SERVER, PORT))
    for port in PORT, REJECTED_PORT:
        background(start(outside, UDP_SERVER, port))
    with counted(0):
        assert send(vm2, vm1.ipv4, PORT + 1) == "ping"
        assert server.readline() == f"ping {rogue.guest.ipv4}"
        assert send(outside, outside.ipv4, PORT) == "ping"
        assert send(outside, outside.ipv4, REJECTED_PORT) == "ECONNREFUSED"
        assert send(outside, vm2.ipv4, PORT) == "ECONNREFUSED"


@pytest.mark.slow
def test_an_impossible_datagram_is_never_delivered(target, rogue, vm2, background, counted):
    server = background(start(target, UDP_SERVER, PORT))
    dropped = stats(vm2)["datagrams_dropped"]
    with counted(0 if target.name == "vm2" else 2):
        for fault in "datagram-length", "datagram-kind":
            if target.name == "vm2":
                assert rogue.play(fault, target) == "dropped", fault
                assert server.readline() == f"ping {rogue.guest.ipv4}"
            else:
                assert rogue.play(fault, target) == "circuit reset", fault
    assert stats(vm2)["datagrams_dropped"] - dropped == (2 if target.name == "vm2" else 0)


@QUICK_AND_SLOW
def test_a_callers_fault_resets_only_its_circuit_or_link(which, target, rogue, background, counted):
    server = background(start(target, CHATTY_SERVER, PORT))
    with counted(len(CALLER_FAULTS[which]), by=target):
        for fault, consequence in CALLER_FAULTS[which]:
            assert rogue.play(fault, target) == consequence, fault
            assert server.readline() == RESET, fault


@QUICK_AND_SLOW
def test_a_callees_fault_resets_only_its_circuit_or_link(which, rogue, vm2, background, counted):
    client = background(start(vm2, CHATTY_CLIENT, rogue.guest.ipv4, PORT))
    with counted(len(CALLEE_FAULTS[which]), by=vm2):
        for fault, consequence, error in CALLEE_FAULTS[which]:
            with rogue.running(fault) as process:
                assert go_on(client) == error, fault
                assert process.readline() == consequence, fault


@pytest.mark.slow
def test_a_callee_can_fake_neither_a_clean_end_nor_a_strange_error(rogue, vm2, background):
    client = background(start(vm2, CHATTY_CLIENT, rogue.guest.ipv4, PORT))
    for fault, error in (("callee-close-unfinished", RESET),
                         ("answer-error", "ConnectionRefusedError")):
        with rogue.running(fault):
            assert go_on(client) == error


@pytest.mark.slow
def test_a_fault_toward_an_outside_client_resets_it(rogue, outside, dom0, policy, background,
                                                    counted):
    policy.load(share("fixed", PORT, f"vm:{rogue.guest.name}"), LAB_POLICY)
    client = background(start(outside, CHATTY_CLIENT, dom0.ipv4, PORT))
    faults = [("answer-cookie", "circuit reset"), ("answer-bell", "link down"),
              ("callee-write-position", "circuit reset"), ("callee-read-position", "circuit reset"),
              ("mapped-without-offer", "circuit reset")]
    with counted(len(faults)):
        for fault, consequence in faults:
            with rogue.running(fault) as process:
                assert go_on(client) == RESET, fault
                assert process.readline() == consequence, fault


def test_a_batch_of_mappings_that_fails_in_part_is_undone(target, rogue, background, counted):
    """A module cannot tell a false reference from its own want of room, so it blames nobody."""
    server = background(start(target, CHATTY_SERVER, PORT))
    module = target.name == "vm2"
    with counted(0 if module else 3):
        assert rogue.play("link-refs", target) == (
            "rejected with ENOBUFS" if module else "rejected with ENETUNREACH")
        assert rogue.play("open-refs", target) == "circuit reset"
        assert rogue.play("ring-refs", target) == ("declined" if module else "circuit reset")
    assert [server.readline(), server.readline()] == [RESET, RESET]


@pytest.mark.slow
def test_a_false_or_missing_link_fails_the_call(target, rogue, counted):
    unreachable = "rejected with " + ("EHOSTUNREACH" if target.name == "vm2" else "ENETUNREACH")
    with counted(1, by=target):
        assert rogue.play("link-nonce", target, ECHO_PORT) == unreachable
        for fault in "link-port", "link-never-offered":
            assert rogue.play(fault, target, ECHO_PORT) == unreachable, fault


def test_a_caller_that_goes_at_any_step_leaves_a_reset(target, rogue, background, counted):
    server = background(start(target, CHATTY_SERVER, PORT))
    with counted(0):
        for fault, said in ("vanish-accepted", "vanished"), ("close-unfinished", "circuit reset"):
            assert rogue.play(fault, target) == said
            assert server.readline() == RESET, fault
    # These take back grants that they have offered, which is a violation if the peer maps late.
    assert rogue.play("vanish-calling", target, ECHO_PORT) == "vanished"
    assert rogue.play("vanish-moving", target) == "vanished"
    assert server.readline() == RESET


@pytest.mark.slow
def test_a_guest_that_does_not_read_its_answers_is_held_back(policy, rogue, vm2, bystander,
                                                             counted):
    policy.load(share("dynamic", PORT, "tag:lab"), LAB_POLICY)
    with counted(0), rogue.start("unread-answers", vm2) as process:
        assert process.readline() == "held back"
        bystander.check()
        assert go_on(process) == "all answered"


@pytest.mark.slow
def test_a_guest_that_does_not_read_its_stream_holds_the_sender_back(target, rogue, dom0, bystander,
                                                                     background):
    def proxy_kib():
        return int(dom0.run(f"grep RssAnon /proc/{daemon_pids(dom0)[1]}/status").stdout.split()[1])

    server = background(start(target, ENDLESS_SERVER, PORT))
    before = proxy_kib()
    with rogue.start("unread-stream", target) as process:
        assert process.readline() == "not reading"
        assert int(server.readline()) < 12 << 20  # What Linux's own TCP buffers at most.
        assert proxy_kib() - before < 256
        bystander.check()
        assert go_on(process) == "flowing"


@pytest.mark.slow
def test_a_guest_that_does_not_read_its_link_loses_it(rogue, vm2, background):
    server = background(start(vm2, CHATTY_SERVER, PORT))
    with rogue.start("unread-link", vm2) as process:
        assert process.readline(360) == "link down"
    assert server.readline() == RESET
    assert "limit on messages that wait for one peer" in vm2.run("dmesg").stdout


@pytest.mark.slow
def test_a_writer_that_gets_no_larger_ring_asks_ever_more_rarely(target, rogue, background):
    background(start(target, PATIENT_SERVER, PORT))
    # In ten seconds: at once, and then after 1, 2 and 4.
    assert 2 <= int(rogue.play("ignore-wants", target)) <= 4


def test_granted_pages_come_blank_and_are_not_reused_while_mapped(rogue, vm2, bystander):
    def churn():
        vm2.run("head -c 32M /dev/zero | tr '\\0' s >/tmp/churn; rm /tmp/churn")
        bystander.check()

    churn()
    with rogue.running("keep-pages") as process:
        vm2.run(f"socat -u TCP:{rogue.guest.ipv4}:{PORT} -", check=False)
        assert process.readline() == "closed"
        assert go_on(process) == "marked"
        churn()
        assert stats(vm2)["granted_pages"] >= 258
        assert go_on(process) == "untouched"


@pytest.mark.slow
def test_a_peer_that_never_unmaps_has_a_quota(rogue, vm2, bystander):
    before = stats(vm2)
    with rogue.running("never-unmap"), \
            vm2.spawn_python(PERSISTENT_CLIENT, rogue.guest.ipv4, PORT, "close") as client:
        assert client.readline(300).split()[1] == "ENOBUFS"
        now = stats(vm2)
        rings = 8 * 1024  # These do not count toward it.
        assert 8192 < now["granted_pages"] - before["granted_pages"] - rings < 8192 + 32
        assert now["limits_reached"] > before["limits_reached"]
        assert disk_reads(vm2)
        bystander.check()


def test_the_reserve_of_grants_follows_the_disks(vm2, dom0):
    def reserve():
        return int(vm2.run(["cat", RESERVE]).stdout)

    disks, before = ["xvdb", "xvdc"], reserve()
    try:
        for disk in disks:
            dom0.run(["xl", "block-attach", vm2.name, f"vdev={disk},access=ro,backendtype=phy,"
                      f"script={SCRIPTS_IN_NODE}/hotplug,target=/dev/vda"])
        await_value(lambda: reserve() > before + GRANTS_PER_DISK_RING, True)
    finally:
        for disk in disks:
            dom0.run(["xl", "block-detach", vm2.name, disk], check=False)
    await_value(reserve, before)


@pytest.mark.slow
def test_the_reserve_of_grants_holds_and_the_disk_still_reads(lab, rogue, dom0, outside, bystander,
                                                              background):
    background(start(outside, DEAF_SERVER, PORT))
    lab.guest()  # Or the rogue's number could go to the next one.
    # A small table fills sooner. A disk has a ring for each vCPU, if dom0 offers as many.
    victim, frames, rings = lab.stopped(vcpus=4), 20, 4
    queues = "/sys/module/xen_blkback/parameters/max_queues"
    offered = dom0.run(f"cat {queues}; echo {rings} >{queues}").stdout.strip()
    try:
        dom0.run(["xl", "create", "--quiet", victim.define(), f"max_grant_frames={frames}"],
                 timeout=300)
        victim.wait_until_up()
    finally:
        dom0.run(f"echo {offered} >{queues}")
    victim.wait_for_circuit()
    assert len(victim.run("ls /sys/block/xvda/mq").stdout.split()) == rings

    with rogue.running("accept-all"), \
            victim.spawn_python(PERSISTENT_CLIENT, rogue.guest.ipv4, PORT, "keep") as client:
        assert client.readline(300).split()[1] == "ENOBUFS"
        # One peer cannot have them all.
        with victim.spawn_python(PERSISTENT_CLIENT, outside.ipv4, PORT, "keep") as second:
            count, error = second.readline().split()
            assert int(count) > 100 and error == "ENOBUFS"
            left = frames * 512 - stats(victim)["granted_pages"]
            assert left > rings * GRANTS_PER_DISK_RING
            assert 0 <= left - int(victim.run(["cat", RESERVE]).stdout) <= 2
            assert disk_reads(victim)
            bystander.check()
    victim.destroy()  # Or `no_harm` would take its links for a leak.


@pytest.mark.slow
def test_a_rogue_that_is_destroyed_gives_everything_back(lab, rogue, vm2, dom0):
    lab.guest()  # Or its number could go to the next one.
    doomed = Rogue(lab.disposable())
    doomed.guest.run("rmmod xen_circuit")
    with doomed.running("never-unmap"), \
            vm2.spawn_python(PERSISTENT_CLIENT, doomed.guest.ipv4, PORT, "close") as client:
        assert client.readline(300).split()[1] == "ENOBUFS"
        doomed.guest.destroy()
    await_value(lambda: zombies(dom0), [])
