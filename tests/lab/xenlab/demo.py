"""`lab demo`: a first look at Circuit."""
import subprocess

from . import lifecycle, machine
from .guests import Guest, Spec
from .host import in_parallel
from .node import Dom0, Node, Process
from .paths import SOURCE
from .wire import LabError

PORT = 8000
REFUSED_PORT = 2323
CURL_COULD_NOT_CONNECT = 7


def _heading(text: str) -> None:
    print(f"\n== {text}", flush=True)


def _show(node: Node, command: str, expected_status: int = 0) -> str:
    print(f"{node.name}# {command}", flush=True)
    result = node.run(command, check=False)
    print(result.stdout + result.stderr, end="", flush=True)
    if result.returncode != expected_status:
        raise LabError(f"exit status {result.returncode}, where {expected_status} was expected")
    return result.stdout


def _serve(node: Node, port: int = PORT) -> Process:
    return node.spawn("mkdir -p /srv/demo && cd /srv/demo && "
                      "{ [ -e file ] || head -c 32M /dev/urandom >file; } && "
                      f"exec python3 -m http.server {port}")


def _fetch(client: Node, server: Node) -> None:
    original = _show(server, "md5sum </srv/demo/file")
    if _show(client, f"curl -sS http://{server.ipv4}:{PORT}/file | md5sum") != original:
        raise LabError("the file changed on its way")


def _list_circuits(client: Node, servers: list[Node]) -> None:
    code = f"""
        import socket, sys
        held = [socket.create_connection((host, {PORT})) for host in sys.argv[1:]]
        print("connected")
        sys.stdin.read()
    """
    with client.spawn_python(code, *(server.ipv4 for server in servers)) as holder:
        holder.readline()
        for listing in ("status", "vms", "circuits"):
            _show(Dom0(), f"circuit-admin {listing}")
        holder.wait()


def _tour(client: Guest, server: Guest) -> None:
    outside = Node("outside")
    _heading(f"{client.name} has no virtual Ethernet")
    _show(client, "ip -brief address")
    with _serve(server):
        server.wait_for_listener(PORT)
        with _serve(outside), _serve(server, REFUSED_PORT):
            in_parallel([lambda: outside.wait_for_listener(PORT),
                         lambda: server.wait_for_listener(REFUSED_PORT)])
            _heading("Stock curl fetches 32 MiB from another guest, through shared memory")
            _fetch(client, server)
            _heading("And from outside, through the proxy in dom0")
            _fetch(client, outside)
            _heading(f"What dom0 sees while {client.name} is connected to both")
            _list_circuits(client, [server, outside])
            _heading(f"{server.name} listens on port {REFUSED_PORT} too, but policy refuses it")
            _show(client, f"curl -sS http://{server.ipv4}:{REFUSED_PORT}/", CURL_COULD_NOT_CONNECT)


def main() -> None:
    client, server = Guest(1, Spec()), Guest(2, Spec(vif=True))
    try:
        lifecycle.up([client.spec, server.spec])
        _tour(client, server)
        _heading(f"Goodput, once {client.name} has rebooted with a vif to compare against")
        client.destroy()
        Guest(1, server.spec).boot()
        if subprocess.run([SOURCE / "tests/bench/run", "stock", "--repeats", "2"]).returncode != 0:
            raise LabError("the benchmark failed")
    finally:
        machine.stop()
    print("\nThe lab is down again. `tests/lab/lab up` boots one to explore; see docs/lab.md.")
