"""The paper's figure 4: round trips by the size of the response, connect and bind."""
import contextlib
from functools import partial

from .counting import Count
from .results import CIRCUIT, DIRECT_VIF, VCHAN, VIF, Case, Figure, Plan, Row, Sample, measure
from .site import Machine, Site, paths_between, route, start

PORT = 5400
CONNECTS = 100


def trip(path: str, kind: str, sender: Machine, receiver: Machine, size: int) -> Sample:
    way = route(path, sender, receiver, PORT, kind)
    with contextlib.ExitStack() as stack:
        start(stack, receiver.node, "answer", *way.server, size).readline()
        said = sender.node.run(["lab-bench", "ask", *way.client, size, 1]).stdout
    return {"value": float(said)}


def trips(site: Site, plan: Plan) -> list[Row]:
    [sender] = site.senders(1, direct_vifs=True)
    return measure([
        (Row(Figure(f"Round trip over {kind.upper()}", "microseconds", "bytes"), path, size),
         partial(trip, path, kind, sender, site.receiver, size))
        for kind in ("tcp", "udp") for size in plan.sizes
        for path in paths_between([sender], site.receiver) if (kind, path) != ("udp", VCHAN)], plan)


def connect(path: str, sender: Machine, receiver: Machine, first: bool) -> Sample:
    way = route(path, sender, receiver, PORT + 1)
    if first:
        sender.node.run("ip neighbour flush all")
        reload_module(sender)
    with contextlib.ExitStack() as stack:
        start(stack, receiver.node, "echo", *way.server).readline()
        count = Count(path, [] if first else [sender, receiver])
        said = sender.node.run(["lab-bench", "connect", *way.client, 1 if first else CONNECTS])
    return {"value": float(said.stdout)} | count.per("connection", CONNECTS)


def unload_module(guest: Machine) -> None:
    guest.node.run("until rmmod xen_circuit 2>/dev/null; do sleep 0.2; done")


def load_module(guest: Machine) -> None:
    guest.node.run("modprobe xen_circuit && circuit-guest-setup --wait")


def reload_module(guest: Machine) -> None:
    unload_module(guest)
    load_module(guest)


def bind(path: str, guest: Machine) -> Sample:
    """On a vif, without the module, which sees every bind."""
    with contextlib.ExitStack() as stack:
        if path == VIF:
            unload_module(guest)
            stack.callback(load_module, guest)
        address = guest.vif if path == VIF else guest.circuit
        said = guest.node.run(["lab-bench", "bind", "udp", address, PORT, 2000]).stdout
    return {"value": float(said)}


def setup(site: Site, plan: Plan) -> list[Row]:
    [sender] = site.senders(1, direct_vifs=True)
    paths = [VIF, DIRECT_VIF, CIRCUIT] if sender.direct else [VIF, CIRCUIT]
    cases: list[Case] = [
        (Row(Figure(title, "microseconds"), path),
         partial(connect, path, sender, site.receiver, first))
        for title, first in (("First connect", True), ("Connect", False)) for path in paths]
    cases += [(Row(Figure("UDP bind", "microseconds"), path), partial(bind, path, sender))
              for path in (VIF, CIRCUIT)]
    return measure(cases, plan)
