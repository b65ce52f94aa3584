"""Stock programs in guests with no vif."""
import pytest
from traffic import stats

SIZE = 32 << 20
PORT = 8080


def serve_file(node, background):
    checksum = node.run(f"mkdir -p /tmp/www-{node.name} && cd /tmp/www-{node.name} && "
                        f"head -c {SIZE // 8} /dev/urandom >part && "
                        "for i in 1 2 3 4 5 6 7 8; do echo $i; cat part; done >file && "
                        "md5sum <file").stdout
    background(node.spawn(f"cd /tmp/www-{node.name} && "
                          f"exec python3 -m http.server --bind :: {PORT} >/dev/null 2>&1"))
    node.wait_for_listener(PORT)
    return checksum


@pytest.mark.parametrize("kind, kernel", [
    ("pvh", "6.12"), *(pytest.param(*guest, marks=pytest.mark.slow)
                       for guest in [("pv", "6.1"), ("pv", "6.12"), ("pvh", "6.1")])])
def test_curl_fetches_from_a_guest_and_from_outside(lab, outside, background, kind, kernel):
    client, server = lab.guests(2, type=kind, kernel=kernel)
    lab.dispose_of(client, server)  # Or every later test would wait for their slow logs.
    assert sorted(client.run("ls /sys/class/net").stdout.split()) == ["circuit0", "lo"]
    for node in server, outside:
        checksum = serve_file(node, background)
        for host in node.ipv4, f"[{node.ipv6}]":
            before = stats(client)["bytes_received"]
            fetched = client.run(f"curl -sS 'http://{host}:{PORT}/file' | md5sum", timeout=300)
            assert fetched.stdout == checksum, fetched.stderr
            assert stats(client)["bytes_received"] - before > SIZE
        node.run(f"rm -r /tmp/www-{node.name}")


@pytest.mark.slow
def test_udev_and_systemd_set_a_guest_up(lab, outside, background):
    guest = lab.disposable(init="systemd")
    assert guest.ipv4 in guest.run("ip address show circuit0").stdout
    assert "nameserver 192.0.2.2" in guest.run("cat /etc/resolv.conf").stdout
    background(outside.spawn(["socat", "TCP-LISTEN:7000,reuseaddr", "SYSTEM:echo hello"]))
    outside.wait_for_listener(7000)
    assert guest.run(["socat", "-u", f"TCP:{outside.ipv4}:7000", "-"]).stdout == "hello\n"
    assert stats(guest)["bytes_received"] == len("hello\n")
