"""libcircuit on real circuits. `c` is a socket in a node, and `m` its mapping."""
import json
import textwrap
from pathlib import Path

import pytest
from traffic import await_value, gauges, stats, zombies
from xenlab.node import wait_until

PORT = 7800
SIZE = 5 << 20
PROGRAM = Path(__file__).with_name("mapped_node.py").read_text()
GUESTS = [pytest.param(("pv", "6.1"), id="pv-6.1")] + [
    pytest.param(spec, id="-".join(spec), marks=pytest.mark.slow)
    for spec in [("pv", "6.12"), ("pvh", "6.1"), ("pvh", "6.12")]]


class Prompt:
    """Calling it gives the code's last value, or the name of the errno that it raised."""

    def __init__(self, node, process):
        self.node, self.process = node, process

    def begin(self, code):
        self.process.write(json.dumps(textwrap.dedent(code)) + "\n")

    def result(self):
        return json.loads(self.process.readline())

    def __call__(self, code):
        self.begin(code)
        return self.result()

    def do(self, code):
        assert self(code) is None


@pytest.fixture
def prompt(background):
    return lambda node: Prompt(node, background(node.spawn_python(PROGRAM)))


@pytest.fixture(scope="module", params=GUESTS)
def spec(request):
    return {"type": request.param[0], "kernel": request.param[1], "vif": True}


@pytest.fixture
def pair(lab, spec, prompt):
    """The caller owns the memory, and the callee maps it."""
    guests = lab.guests(2, **spec)
    for guest in guests:
        await_value(lambda: stats(guest)["circuits"], 0)
    return [prompt(guest) for guest in guests]


def connect(caller, callee, *mapping, address=None, port=PORT):
    callee.do(f"listener = listen({port})")
    caller.do(f"c = socket.create_connection(('{address or callee.node.ipv4}', {port}))")
    callee.do("c = listener.accept()[0]; listener.close()")
    for end in caller, callee:
        end.do("m = Mapped(c); ends = [c, m]" if end in mapping else "ends = [c]")


def exchange(*ends):
    for sender, receiver in ends, reversed(ends):
        sender.begin(f"send_pattern(ends, {SIZE})")
        assert receiver(f"check_pattern(ends, {SIZE})") == SIZE
        assert sender.result() is None


def test_either_end_switches_between_its_mapping_and_ordinary_calls(pair):
    caller, callee = pair
    for mapping in [caller], [callee], [caller, callee]:
        before = stats(caller.node)
        connect(caller, callee, *mapping)
        exchange(caller, callee)
        for end in mapping:
            assert end("in_ring(m.reserve()[0])") is True
        for end in pair:
            end.do("ends[-1].sendall(b'last'); c.shutdown(socket.SHUT_WR)")
        for end in pair:
            assert end("ends[-1].recv(9), ends[-1].recv(9)") == ["last", ""]
        for end in mapping:
            assert end("m.sendall(b'more')") == "EPIPE"
            end.do("m.close()")
        for end in pair:
            end.do("c.close()")
        after = stats(caller.node)
        for counter in "bytes_sent", "bytes_received":
            assert after[counter] - before[counter] == SIZE + len("last")


def test_a_connection_through_the_proxy_can_be_mapped(pair, prompt, policy, outside, dom0):
    guest, far = pair[0], prompt(outside)
    connect(guest, far, guest, address=outside.ipv6)
    exchange(guest, far)
    policy.load(f'share = [{{ ports = {PORT + 1}, vms = "vm:{guest.node.name}" }}]')
    guest.do(f"listener = listen({PORT + 1})")
    call = f"c = socket.create_connection(('{dom0.ipv4}', {PORT + 1}))"
    wait_until(lambda: far(call) is None, "the shared port")
    far.do("ends = [c]")
    guest.do("c = listener.accept()[0]; m = Mapped(c); ends = [c, m]")
    exchange(guest, far)
    far.do("c.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1] + 7 * [0])); c.close()")
    assert guest("m.peek()") == "ECONNRESET"


def test_busy_ends_make_no_system_call_and_idle_rings_stay(pair):
    caller, callee = pair
    connect(caller, callee, caller, callee)
    caller.do("m.sendall(b'x')")
    assert callee("m.recv(1)") == "x"
    callee.node.run("sleep 5")  # Longer than an unmapped ring stays large.
    before = [stats(end.node) for end in pair]
    caller.do("for _ in range(200): m.sendall(bytes(1000))")
    assert callee("in_ring(m.peek()[0]), sum(len(m.recv(1000)) for _ in range(200))") == [
        True, 200_000]
    for end, earlier in zip(pair, before):
        now = stats(end.node)
        # The module would have counted the bytes if either process had entered it.
        for counter in "bytes_received", "events_sent", "rings_shrunk":
            assert now[counter] - earlier[counter] <= (counter == "events_sent")
        assert now["bytes_sent"] - earlier["bytes_sent"] <= 1001


def test_bytes_from_before_and_after_the_mapping_stay_in_order(pair):
    caller, callee = pair
    connect(caller, callee)
    caller.do("send_pattern(ends, 100_000)")
    # A peek for more than has come moves the bytes from the ring into the module.
    callee.do("data = c.recv(200_000, socket.MSG_PEEK); m = Mapped(c)")
    caller.do("send_pattern(ends, 300_000, 100_000)")
    assert callee("check_pattern([m], 150_000), in_ring(m.peek()[0])") == [150_000, True]
    assert callee("m.close(); check_pattern([c], 50_000, 150_000)") == 200_000
    callee.do("m = Mapped(c); address, length = m.peek()")

    caller.do("c.close()")
    await_value(lambda: stats(callee.node)["circuits"], 0)
    assert callee("ctypes.string_at(address, length) == pattern(200_000, 200_000)") is True
    callee.do("m.consume(1000); m.consume(9000)")
    assert callee("check_pattern([c, m], None, 210_000)") == 400_000


@pytest.mark.parametrize("path", ["direct", "proxy"])
def test_datagrams_keep_their_boundaries_in_a_mapping(path, pair, prompt, outside):
    client = pair[0]
    server = pair[1] if path == "direct" else prompt(outside)
    for family in "ipv4", "ipv6":
        address = getattr(server.node, family)
        server.do(f"c = udp('{address}', {PORT}); ends = [c]")
        client.do(f"c = udp('{getattr(client.node, family)}'); c.connect(('{address}', {PORT}))")
        client.do("m = Mapped(c); ends = [m, c]; m.sendall(b'first'); m.sendall(b'second')")
        server.do("c.connect(c.recvfrom(9, socket.MSG_PEEK)[1])")
        if path == "direct":
            server.do("m = Mapped(c); ends = [m, c]")
        assert server("ends[0].recv(99), ends[0].recv(99)") == ["first", "second"]

        sizes = [0, 1, 7, 1472, 65_507, 9, 30_000]
        for sender, receiver in (client, server), (server, client):
            for way in 0, -1:
                sender.do(f"for size in {sizes}: ends[{way}].send(pattern(size, size)) "
                          f"if ends[{way}] is c else m.sendall(pattern(size, size))")
                receiver.do(f"got = [ends[-(i % 2)].recv(70_000) for i in range({len(sizes)})]")
                got = receiver("[len(d) if d == pattern(len(d), len(d)) else -1 for d in got]")
                # On the way to `outside`, Linux may let a small one overtake fragments.
                assert got == sizes or (path == "proxy" and sorted(got) == sorted(sizes))
        server.do("count = c.send(b'in place'); count = c.send(b'left')")
        assert client("in_ring(m.peek()[0]), m.recv(99)") == [True, "in place"]
        assert client("m.close(); c.recv(99)") == "left"

        client.do("m = Mapped(c)")
        server.do("for end in ends: end.close()")
        ask = "m.sendall(b'?'); select.select([c], [], [], 1)[0] and m.peek()"
        await_value(lambda: client(ask), "ECONNREFUSED")
        assert client("c.shutdown(socket.SHUT_RD); c.recv(9)") == ""
        client.do("m.close()")
        client.do("c.close()")


@pytest.mark.parametrize("path", ["direct", "proxy"])
def test_mapped_datagrams_obey_the_guests_firewall(path, vm1, vm2, prompt, outside):
    def firewall(hook, match):
        vm1.run("nft -f -", stdin=f"table inet test {{ chain {hook} {{ type filter hook {hook} "
                f"priority 0; udp {match} {PORT} drop; }}; }}")

    def map_and_ask(client):
        client.do(f"c = udp('{vm1.ipv4}'); c.connect(('{server.node.ipv4}', {PORT})); "
                  "m = Mapped(c); m.sendall(pattern(0, 60_000))")
        assert server("data, peer = c.recvfrom(70_000); data == pattern(0, 60_000)") is True
        server.do("count = c.sendto(b'answer', peer)")

    user, root, server = prompt(vm1), prompt(vm1), prompt(vm2 if path == "direct" else outside)
    user.do("os.setuid(65534)")
    server.do(f"c = udp('{server.node.ipv4}', {PORT})")
    before = stats(vm1)["datagrams_sent"]
    # A user maps before there are any rules.
    map_and_ask(user)
    assert user("m.recv(99)") == "answer"
    try:
        firewall("input", "sport")
        map_and_ask(root)
        assert root("library.circuit_wait(m.handle, select.POLLIN, 500)") == 0
        firewall("output", "dport")
        assert [client("m.sendall(b'out')") for client in (user, root)] == ["EPERM"] * 2
    finally:
        vm1.run("nft delete table inet test")
    assert stats(vm1)["datagrams_sent"] == before + 2
    # No other domain reads the user's ring, so a frame that is forged there goes nowhere.
    assert user("ctypes.c_uint32.from_address(mappings()[0][0]).value") == 1, "it has not ended"
    assert user("c.shutdown(socket.SHUT_RD); m.recv(99)") == ""


def test_a_socket_that_is_no_circuit_says_so(vm1, vm2, prompt, outside):
    one, two = prompt(vm1), prompt(vm2)
    connect(one, two, address=vm2.vif_address)
    assert one("Mapped(c)") == "ENOTSUP"
    exchange(one, two)
    assert one("Mapped(socket.socketpair()[0])") == "ENOTSUP"
    assert one("Mapped(open('/dev/null'))") == "ENOTSOCK"
    assert one("u = udp('0.0.0.0'); Mapped(u)") == "ENOTCONN"
    assert one("u.connect(('127.0.0.1', 9)); Mapped(u)") == "ENOTSUP"
    assert prompt(outside)("Mapped(socket.socket())") == "ENOTSUP"

    connect(one, two)
    vm1.run("echo 0 >/sys/module/xen_circuit/parameters/ring_kib")
    try:
        assert [end("Mapped(c)") for end in (one, two)] == ["ENOBUFS", "ENOBUFS"]
    finally:
        vm1.run("echo 2048 >/sys/module/xen_circuit/parameters/ring_kib")
    assert one("m = Mapped(c); Mapped(c)") == "EBUSY"


def test_the_examples_move_a_file_with_circuits_and_without(vm1, vm2, background):
    digest = vm1.run("head -c 8M /dev/urandom | tee /tmp/file | md5sum").stdout
    for address, mapped in (vm2.ipv4, 1), (vm2.vif_address, 0):
        before = [stats(guest)["sockets_mapped"] for guest in (vm1, vm2)]
        receiver = background(vm2.spawn(f"circuit-receive {PORT} | md5sum"))
        vm2.wait_for_listener(PORT)
        said = vm1.run(f"circuit-send {address} {PORT} </tmp/file").stderr
        assert receiver.wait().stdout == digest
        assert ("ordinary calls" in said) != mapped
        assert [stats(guest)["sockets_mapped"] - mapped for guest in (vm1, vm2)] == before
    vm1.run("rm /tmp/file")


def test_a_mapping_shows_nothing_of_any_other_socket(pair):
    caller, callee = pair
    secret = "b'secret' * 10_000"
    search = "[b'secret' in ctypes.string_at(*mapping) for mapping in mappings()]"
    connect(caller, callee)
    for end in pair:
        end.do(f"c.sendall({secret}); earlier = c")
    connect(caller, callee)
    for end in pair:
        end.do(f"c.sendall({secret})")
    for end in pair:
        end.do("data = c.recv(60_000, socket.MSG_WAITALL); c.close()")
    connect(caller, callee, caller, callee)

    # A flow outlasts the socket that it was called for.
    callee.do(f"u = udp('{callee.node.ipv4}', {PORT})")
    caller.do(f"u = udp('{caller.node.ipv4}', {PORT}); u.connect(('{callee.node.ipv4}', {PORT})); "
              "count = u.send(b'secret')")
    assert callee("data = u.recv(9); u.close(); data") == "secret"
    callee.do(f"u = udp('{callee.node.ipv4}', {PORT}); u.connect(('{caller.node.ipv4}', {PORT})); "
              "datagrams = Mapped(u)")
    assert caller(search) == [False]
    assert callee(search) == [False, False]
    assert caller("u.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1); Mapped(u)") == "EBUSY"
    caller.do("m.sendall(b'secret')")
    assert True in callee(search)

    # A socket that joins the port later ends the mapping of the one that was there.
    callee.do("""
        u.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        later = socket.socket(type=socket.SOCK_DGRAM)
        later.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        later.bind(u.getsockname())
        later.connect(u.getpeername())
        m.close()
        count = later.send(b'secret')
    """)
    assert caller("u.recv(9), u.send(b'secret')") == ["secret", 6]
    assert callee("later.recv(9)") == "secret"
    assert callee(search) == [False]


def test_mappings_leave_large_rings_for_other_sockets(vm1, vm2, prompt):
    one, two = prompt(vm1), prompt(vm2)
    two.do(f"listener = listen({PORT})")
    one.do(f"held = []; call = lambda: socket.create_connection(('{vm2.ipv4}', {PORT}))")
    assert one("while True: held.append(Mapped(call()))") == "ENOBUFS"
    assert one("len(held)") == 18
    grown = stats(vm1)["rings_grown"]
    one.do("c = call(); c.sendall(bytes(200_000))")
    await_value(lambda: stats(vm1)["rings_grown"] > grown, True)
    one.do("held[0].close(); m = Mapped(c)")


@pytest.mark.parametrize("culprit", [0, 1], ids=["owner", "mapper"])
def test_garbage_in_a_mapping_harms_only_its_circuit(culprit, pair):
    connect(*pair)
    for end in pair:
        end.do("bystander = c")
    links = stats(pair[0].node)["links"]
    for seed in range(3):
        connect(*pair, pair[culprit])
        pair[culprit].do(f"""
            [(start, length)] = mappings()
            done = ctypes.memmove(start, random.Random({seed}).randbytes(length), length)
        """)
        for end in pair[culprit], pair[1 - culprit]:
            assert end("for _ in range(9): c.send(b'x'); c.recv(1)") in ("ECONNRESET", "EPIPE")
        pair[culprit].do("m.close()")
    for end in pair:
        end.do("ends = [bystander]")
    exchange(*pair)
    assert stats(pair[0].node)["links"] == links


def test_a_mapping_goes_with_its_process_and_stays_where_it_is(pair):
    caller, callee = pair
    connect(caller, callee)
    for end in pair:
        end.do("c.close()")
        await_value(lambda: stats(end.node)["circuits"], 0)
    before = [gauges(end.node) for end in pair]
    connect(caller, callee, caller, callee)
    for end in pair:
        assert end("""
            [(start, length)] = mappings()
            at, size, page = ctypes.c_void_p(start), ctypes.c_size_t(length), ctypes.c_size_t(4096)
            fixed, elsewhere = 3, ctypes.c_void_p(1 << 40)
            if (child := os.fork()) == 0:
                os._exit(len(mappings()))
            [os.waitpid(child, 0)[1], libc.munmap(at, page), libc.mprotect(at, size, 0),
             libc.mremap(at, size, size, fixed, elsewhere), libc.madvise(at, size, 4)]
        """) == [0, -1, -1, -1, -1]
    exchange(caller, callee)
    for end in callee, caller:
        end.process.kill()
    await_value(lambda: [gauges(end.node) for end in pair], before)


@pytest.mark.parametrize("dying", [0, pytest.param(1, marks=pytest.mark.slow)],
                         ids=["owner", "mapper"])
def test_a_peers_death_gives_an_error_and_leaves_no_zombie(dying, lab, spec, prompt, dom0):
    survivor, victim = prompt(lab.guest(**spec)), prompt(lab.disposable())
    before = gauges(survivor.node)
    connect(*([victim, survivor] if dying == 0 else [survivor, victim]), victim, survivor)
    victim.do("m.sendall(pattern(0, 100_000))")
    survivor.do("address, length = m.peek(); room = m.reserve()")

    victim.node.destroy()
    await_value(lambda: zombies(dom0), [])
    await_value(lambda: gauges(survivor.node)["circuits"], 0)
    assert survivor("ctypes.string_at(address, length) == pattern(0, 100_000)") is True
    assert survivor("m.consume(1000); check_pattern([m], 99_000, 1000)") == 100_000
    assert survivor("m.peek()") == "ECONNRESET"
    assert survivor("ctypes.memset(room[0], 1, room[1]); m.commit(room[1])") == "EPIPE"
    for gauge in "granted_pages", "mapped_pages":
        await_value(lambda: gauges(survivor.node)[gauge] <= before[gauge], True)
