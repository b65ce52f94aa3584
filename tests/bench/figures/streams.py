"""The paper's figure 3: goodput by the number of senders."""
import contextlib
import functools

from .counting import Count
from .results import Case, Figure, Plan, Row, Sample, measure
from .site import Machine, Site, paths_between, route, start

PORT = 5300


def stream(path: str, senders: list[Machine], receiver: Machine, seconds: int,
           touch: bool = True) -> Sample:
    routes = [route(path, sender, receiver, PORT + index) for index, sender in enumerate(senders)]
    count = Count(path, [senders[0], receiver] if len(senders) == 1 else [])
    with contextlib.ExitStack() as stack:
        sinks = [start(stack, receiver.node, "receive", *way.server, int(touch)) for way in routes]
        for sink in sinks:
            sink.readline()
        sources = [start(stack, sender.node, "send", *way.client, int(touch), seconds)
                   for sender, way in zip(senders, routes)]
        for source in sources:
            source.readline()
        for source in sources:
            source.write("\n")
        for source in sources:
            source.wait()
        sizes, times = zip(*(map(float, sink.wait().stdout.split()) for sink in sinks))
    sample = {"value": sum(sizes) * 8 / max(times) / 1e6} | count.per("MiB", sum(sizes) / 2**20)
    return sample | ({"slowest/fastest": min(sizes) / max(sizes)} if len(sizes) > 1 else {})


def goodput(site: Site, plan: Plan) -> list[Row]:
    senders = site.senders(max(plan.senders), direct_vifs=True)
    cases: list[Case] = []
    for name, receiver in ("a VM", site.receiver), ("dom0", site.dom0), ("outside", site.outside):
        figure = Figure(f"Goodput to {name}", "Mbit/s", "senders")
        cases += [(Row(figure, path, count),
                   functools.partial(stream, path, senders[:count], receiver, plan.seconds))
                  for count in plan.senders for path in paths_between(senders, receiver)]
    return measure(cases, plan)
