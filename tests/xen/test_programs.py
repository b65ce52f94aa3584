"""Real programs do real work in guests with no vif. Their scripts are in tests/programs/node."""
import contextlib
import re

import pytest
from traffic import stats
from xenlab import extras
from xenlab.node import wait_until
from xenlab.wire import LabError

pytestmark = pytest.mark.slow

PATIENCE = 600
PAYLOAD = f"{extras.MOUNT_POINT}/srv/www/payload"
SIZE = 2 << 20


def equip(guest):
    assert sorted(guest.run("ls /sys/class/net").stdout.split()) == ["circuit0", "lo"]
    extras.install(guest)


@pytest.fixture(scope="module")
def far(outside):
    """`outside`, with the second image."""
    extras.install(outside)
    return outside


@pytest.fixture(scope="module")
def digest(far):
    return far.run(["sha256sum", PAYLOAD]).stdout.split()[0]


@pytest.fixture
def pair(lab, far):
    guests = lab.guests(2)
    for guest in guests:
        equip(guest)
    return guests


@pytest.fixture
def client(pair):
    return pair[0]


@pytest.fixture
def server(pair):
    return pair[1]


def show_and_kill(process):
    with process:
        try:
            print(process.wait(timeout=0.5, check=False))
        except LabError as still_running:
            print(still_running)


def await_port(node, process, port):
    table = ["cat", "/proc/net/tcp", "/proc/net/tcp6"]
    listener = re.compile(f":{port:04X} 0+:0000 0A")
    wait_until(lambda: not process.running() or listener.search(node.run(table).stdout),
               f"port {port} on {node}", PATIENCE)
    assert process.running()


@pytest.fixture
def start():
    """Starts a script, and waits for a TCP port or a line. A failed test shows what it printed."""
    with contextlib.ExitStack() as stack:
        def start(node, *script, port=None, line=None):
            process = node.spawn(extras.command(*script))
            stack.callback(show_and_kill, process)
            if port:
                await_port(node, process, port)
            while line:
                print(said := process.readline(PATIENCE))
                if re.search(line, said):
                    break
            return process
        yield start


def run(node, *script):
    return node.run(extras.command(*script), timeout=PATIENCE).stdout


def words(output):
    """Without the dash that sha256sum prints for a file name."""
    return [word for word in output.split() if word != "-"]


@contextlib.contextmanager
def over_circuits(guest, **least):
    """Requires each named counter of the guest to grow by that much. Loopback counts for none."""
    before = stats(guest)
    yield
    after = stats(guest)
    for name, amount in least.items():
        assert after[name] - before[name] >= amount, name


def test_wget_follows_a_link_over_ipv6(client, far, start, digest):
    start(far, "static-go", "serve", 8101, "/srv/www", port=8101)
    with over_circuits(client, bytes_received=SIZE):
        assert words(run(client, "wget", f"http://[{far.ipv6}]:8101/")) == [digest]


def test_a_static_go_program_serves_and_fetches(client, server, far, start, digest):
    for node in server, far:
        start(node, "static-go", "serve", 8102, "/srv/www", port=8102)
    urls = [f"http://{host}:8102/payload"
            for node in (server, far) for host in (node.ipv4, f"[{node.ipv6}]")]
    with over_circuits(client, bytes_received=4 * SIZE), over_circuits(server, bytes_sent=2 * SIZE):
        assert words(run(client, "static-go", "fetch", *urls)) == [digest] * 4


def test_nginx_serves_files_and_proxies(client, server, far, start, digest):
    start(far, "static-go", "serve", 8103, "/srv/www", port=8103)
    start(server, "nginx", "serve", f"http://{far.ipv4}:8103", port=8081)
    urls = [f"http://{server.ipv4}:8081/payload", f"http://[{server.ipv6}]:8081/payload",
            f"https://{server.name}:8443/payload", f"http://{server.ipv4}:8081/proxied/payload"]
    with over_circuits(server, bytes_sent=4 * SIZE, bytes_received=SIZE):
        assert words(run(client, "nginx", "fetch", *urls)) == [digest] * 4


def test_bind_answers_and_recurses(client, server, far, start):
    start(far, "bind", "root", far.ipv4, line=r"\d running$")
    start(server, "bind", "resolver", far.ipv4, line=r"\d running$")

    def dig(address, *query):
        return client.run(["dig", "+short", "+timeout=30", f"@{address}", *query]).stdout

    long_record = " ".join(f'"{number:0250}"' for number in range(1, 13)) + "\n"
    for address in server.ipv4, server.ipv6:
        with over_circuits(server, datagrams_received=1), \
                over_circuits(client, datagrams_received=1):
            assert dig(address, "host.lab.test") == "198.51.100.77\n"
        with over_circuits(server, tcp_accepts=1, bytes_sent=3000):
            assert dig(address, "+tcp", "long.lab.test", "TXT") == long_record
    # One datagram is the client's, and one the root server's.
    with over_circuits(server, datagrams_received=2):
        assert dig(server.ipv4, "host.") == "192.0.2.77\n"
    # The root server's answer is truncated, so the resolver asks again over TCP.
    with over_circuits(server, tcp_connects=1, bytes_received=3000):
        assert dig(server.ipv4, "long.", "TXT") == long_record


def test_a_quake_server_answers_a_query(client, server, start):
    start(server, "quake", "oa_dm1", line="^InitGame:")
    query = r"""
        import socket, sys
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
            udp.settimeout(300)  # The query waits in the server's socket until the game runs.
            udp.connect((sys.argv[1], 27960))
            udp.send(b"\xff\xff\xff\xffgetstatus token")
            sys.stdout.buffer.write(udp.recv(4096))
    """
    with over_circuits(server, datagrams_received=1), over_circuits(client, datagrams_received=1):
        header, settings, *_ = client.python(query, server.ipv4, timeout=PATIENCE).data.split(b"\n")
    assert header == b"\xff\xff\xff\xffstatusResponse"
    fields = settings.decode().split("\\")[1:]
    expected = {"challenge": "token", "mapname": "oa_dm1", "sv_hostname": "circuit-lab"}
    assert expected.items() <= set(zip(fields[::2], fields[1::2]))


def test_transmission_moves_a_torrent_between_guests(client, server, far, start, digest):
    start(far, "transmission", "track", server.ipv4, port=6969)
    start(server, "transmission", "seed", far.ipv4, line="Verification is done")
    with over_circuits(client, bytes_received=SIZE), over_circuits(server, bytes_sent=SIZE):
        assert words(run(client, "transmission", "leech", far.ipv4)) == [digest]


def test_tor_fetches_a_consensus_from_its_own_relay(client, server, start):
    start(server, "tor", "authority", server.ipv4, line="^consensus$")
    with over_circuits(client, bytes_received=2000), over_circuits(server, tcp_accepts=1):
        result = client.run(extras.command("tor", "client", server.ipv4), timeout=PATIENCE)
    assert "Handshake with a relay done" in result.stderr
    assert re.search(f"^dir-source authority .* {server.ipv4} 9030 9001$", result.stdout, re.M)
    assert "\ndirectory-signature " in result.stdout


def test_mutt_sends_a_message_and_reads_it_back(client, far, start):
    size = 64 << 10
    expected = words(far.run(f"head -c {size} {PAYLOAD} | sha256sum").stdout)
    await_port(far, start(far, "mail-server", port=2525), 1143)
    with over_circuits(client, bytes_sent=size, bytes_received=size):
        assert words(run(client, "mutt", far.ipv4, size)) == expected


def test_openssh_runs_a_command_and_copies_a_file(client, server, start, digest):
    start(server, "openssh", "serve", port=2222)
    with over_circuits(server, bytes_received=SIZE, bytes_sent=2 * SIZE):
        assert words(run(client, "openssh", "use", server.ipv4)) == [digest] * 2


def test_git_clones_and_pushes(client, far, start, digest):
    start(far, "git", "serve", port=9418)
    with over_circuits(client, bytes_received=SIZE, bytes_sent=SIZE):
        cloned, committed, on_server, _ = words(run(client, "git", "use", far.ipv4))
    assert cloned == digest
    assert on_server == committed


def test_aptitude_updates_and_downloads(client, far, start, digest):
    start(far, "static-go", "serve", 8104, "/srv/apt", port=8104)
    with over_circuits(client, bytes_received=SIZE):
        assert words(run(client, "aptitude", f"http://{far.ipv4}:8104/")) == [digest]


def test_postgresql_stores_and_returns_rows(client, server, start, digest):
    start(server, "postgresql", "serve", line="ready to accept connections")
    with over_circuits(server, bytes_received=SIZE, bytes_sent=SIZE):
        assert words(run(client, "postgresql", "use", server.ipv4)) == [digest]


def test_redis_stores_a_value_and_counts(client, server, start, digest):
    start(server, "redis", "serve", line="Ready to accept connections")
    with over_circuits(server, bytes_received=SIZE, bytes_sent=SIZE, tcp_accepts=10):
        assert words(run(client, "redis", "use", server.ipv4, 1000)) == [digest, "1000"]


def test_firefox_runs_the_script_of_a_page(lab, far, start, digest):
    lab.end_session()  # The guests that earlier tests have left hold memory that this one needs.
    guest = lab.disposable(memory=1536, vcpus=2)
    equip(guest)
    site = start(far, "page-server", 8105, port=8105)
    with over_circuits(guest, bytes_received=SIZE, bytes_sent=SIZE):
        start(guest, "firefox", f"http://{far.ipv4}:8105/")
        posted, browser = site.readline(3 * PATIENCE).split(maxsplit=1)
    assert posted == digest
    assert "Firefox/" in browser
