"""What two guests keep while a third floods, against the same while it only burns its processor."""
import contextlib
import functools
import re
import time
from collections.abc import Iterator

from xenlab.host import say
from xenlab.node import Dom0, Process

from .results import Figure, Plan, Row, Sample, with_ratios
from .site import Lab, Machine, Site, start

PORT = 5600
OPEN_PORT, CLOSED_PORT, SHARED_PORT, REJECTED_PORT = PORT + 10, PORT + 11, PORT + 12, 2323
BASE = "burning CPU"
# Until a flood has used up the bursts that its buckets allow.
WARM_UP_SECONDS = 4
SHARE = f'[[share]]\nports = {SHARED_PORT}\nproto = "tcp"\nmode = "dynamic"\nvms = "tag:lab"\n'

# The scene of lab-rogue, whether it calls the outside and not the receiver, and the port.
FLOODS = {
    BASE: ("flood-nothing", False, OPEN_PORT),
    "rejected calls": ("flood-calls", False, REJECTED_PORT),
    "refused, VM": ("flood-calls", False, CLOSED_PORT),
    "refused, proxy": ("flood-calls", True, CLOSED_PORT),
    "given up, VM": ("flood-calls", False, OPEN_PORT),
    "given up, proxy": ("flood-calls", True, OPEN_PORT),
    "claims": ("flood-claims", False, SHARED_PORT),
    "UDP peers": ("flood-udp-peers", True, OPEN_PORT),
    "control events": ("flood-control-events", False, OPEN_PORT),
    "control messages": ("flood-control-messages", False, OPEN_PORT),
    "xenstore": ("flood-xenstore", False, OPEN_PORT),
    "reconnects": ("flood-reconnects", False, CLOSED_PORT),
    "events, VM": ("flood-link-events", False, OPEN_PORT),
    "events, proxy": ("flood-link-events", True, OPEN_PORT),
    "bells, VM": ("flood-bells", False, OPEN_PORT),
    "bells, proxy": ("flood-bells", True, OPEN_PORT),
    "idle bells, VM": ("flood-idle-bells", False, OPEN_PORT),
    "idle bells, proxy": ("flood-idle-bells", True, OPEN_PORT),
    "messages, VM": ("flood-link-messages", False, OPEN_PORT),
    "messages, proxy": ("flood-link-messages", True, OPEN_PORT),
    "rings, VM": ("flood-rings", False, OPEN_PORT),
    "rings, proxy": ("flood-rings", True, OPEN_PORT),
    "not reading": ("flood-unread", True, OPEN_PORT),
}

FIGURES = [Figure(f"{what} {where} beside a flood", unit, base=BASE)
           for where in ("to a VM", "through the proxy")
           for what, unit in (("Connects", "a second"), ("Goodput", "Mbit/s"))]
MEMORY = Figure("The daemons' memory at the end of a flood", "KiB", base=BASE)

# Each connection echoes a byte, or else sends for the given time. One process does it all, since
# starting one takes long beside a flood.
CLIENT = """
    import socket, sys, time
    seconds, port = float(sys.argv[1]), int(sys.argv[2])
    def call(server, port):
        connection = socket.socket()
        connection.connect((server, port))
        return connection
    def connects(server):
        count, began = 0, time.monotonic()
        while time.monotonic() < began + seconds:
            with call(server, port) as connection:
                connection.send(b"x")
                assert connection.recv(1) == b"x"
            count += 1
        return count / (time.monotonic() - began)
    def goodput(server):
        block = bytes(1 << 17)
        with call(server, port + 1) as connection:
            sent, began = 0, time.monotonic()
            while time.monotonic() < began + seconds:
                sent += connection.send(block)
            connection.shutdown(socket.SHUT_WR)
            assert int(connection.recv(32)) == sent
        return sent * 8 / (time.monotonic() - began) / 1e6
    for _ in sys.stdin:
        print(*(measure(server) for server in sys.argv[3:] for measure in (connects, goodput)))
"""
SINK = """
    import socket, sys
    listener, buffer = socket.create_server(("", int(sys.argv[1]))), bytearray(1 << 17)
    print("ready")
    while True:
        with listener.accept()[0] as connection:
            total = 0
            while count := connection.recv_into(buffer):
                total += count
            connection.send(b"%d" % total)
"""


def daemons_kib(pids: list[str]) -> float:
    shown = Dom0().run(["grep", "-h", "RssAnon", *(f"/proc/{pid}/status" for pid in pids)]).stdout
    return sum(map(int, re.findall(r"\d+", shown)))


@contextlib.contextmanager
def flooding(site: Site, flooder: Machine, name: str) -> Iterator[None]:
    scene, outward, port = FLOODS[name]
    target = site.outside if outward else site.receiver
    with flooder.node.spawn(["lab-rogue", scene, flooder.circuit, target.circuit, port]) as flood:
        flood.readline()
        time.sleep(0 if name == BASE else WARM_UP_SECONDS)
        yield
        if not flood.running():
            flood.wait()


def samples(site: Site, flooder: Machine, client: Process, pids: list[str],
            name: str) -> list[Sample]:
    with flooding(site, flooder, name):
        before = daemons_kib(pids)
        client.write("\n")
        rates = [{"value": float(rate)} for rate in client.readline().split()]
        after = daemons_kib(pids)
    return [*rates, {"value": after, "KiB gained": after - before}]


def beside_floods(site: Lab, plan: Plan) -> list[Row]:
    rows = {name: [Row(figure, name) for figure in [*FIGURES, MEMORY]] for name in FLOODS
            if name == BASE or re.search(plan.only, f"beside a flood: {name}")}
    if len(rows) == 1:
        return []
    sender, flooder = site.senders(2)
    pids = Dom0().run("systemctl show --value -p MainPID circuit-operator circuit-proxy"
                      ).stdout.split()
    with contextlib.ExitStack() as stack:
        stack.enter_context(site.policy_with(SHARE))
        flooder.node.run("rmmod xen_circuit")
        stack.callback(flooder.node.run, "modprobe xen_circuit && circuit-guest-setup --wait")
        for server in site.receiver.node, site.outside.node:
            for port in PORT, OPEN_PORT:
                start(stack, server, "echo", "tcp", "-", port).readline()
            stack.enter_context(server.spawn_python(SINK, PORT + 1)).readline()
        client = stack.enter_context(sender.node.spawn_python(
            CLIENT, plan.seconds, PORT, site.receiver.circuit, site.outside.circuit))
        take = functools.partial(samples, site, flooder, client, pids)
        for repeat in range(plan.repeats):
            say(f"Round {repeat + 1} of {plan.repeats}, with {len(rows) - 1} floods")
            for index, name in enumerate(name for name in rows if name != BASE):
                # Every ratio hangs on the base, so it gets more samples.
                for case in [BASE, name] if index % 5 == 0 else [name]:
                    for row, sample in zip(rows[case], take(case)):
                        row.samples.append(sample)
    return with_ratios([row for case in rows.values() for row in case if row.samples])
