"""What many connections take, and the least memory that a guest needs. Each is measured once."""
import contextlib
import re

from xenlab.guests import Guest
from xenlab.host import say
from xenlab.node import Dom0, wait_until
from xenlab.wire import LabError

from .results import CIRCUIT, VIF, Figure, Plan, Row, with_ratios
from .site import Lab, Machine, Site, route, start

PORT = 5500
STEPS = [1000, 4000, 7000, 10_000]
IDLE_SECONDS = 5
MEMORY_STEP = 4  # MiB


def slab_kib(guest: Machine) -> int:
    return int(guest.node.run(["grep", "SUnreclaim", "/proc/meminfo"]).stdout.split()[1])


def idle_share(guest: Machine) -> float:
    """Of its processor, as its own kernel counts."""
    lines = guest.node.run(f"head -1 /proc/stat; sleep {IDLE_SECONDS}; head -1 /proc/stat").stdout
    before, after = ([int(ticks) for ticks in line.split()[1:9]] for line in lines.splitlines())
    return (after[3] - before[3]) / (sum(after) - sum(before))


def connections(site: Site, _: Plan) -> list[Row]:
    [guest] = site.senders(1)
    way = route(CIRCUIT, guest, site.receiver, PORT)
    figure = Figure("Connect while others are open", "microseconds", "open")
    rows = []
    with contextlib.ExitStack() as stack:
        start(stack, site.receiver.node, "echo", *way.server).readline()
        holder = start(stack, guest.node, "hold", *way.client)
        idle = idle_share(guest)
        pages, slab = guest.node.counters()["granted_pages"], slab_kib(guest)
        for earlier, total in zip([0, *STEPS], STEPS):
            holder.write(f"{total - earlier}\n")
            rows.append(Row(figure, CIRCUIT, total, [{
                "value": float(holder.readline(600)),
                "shared KiB each": (guest.node.counters()["granted_pages"] - pages) * 4 / total,
                "kernel KiB each": (slab_kib(guest) - slab) / total}]))
        guest.node.run("echo 3 >/proc/sys/vm/drop_caches && md5sum /usr/bin/python3*")
        rows[-1].samples[0] |= {"idle before": idle, "idle now": idle_share(guest)}
    return rows


def serves_in(site: Lab, path: str, memory: int) -> bool:
    guest: Guest = site.fleet.stopped(vif=path == VIF, memory=memory)
    try:
        Dom0().run(["xl", "create", "--quiet", guest.define()], timeout=300)
        wait_until(lambda: guest.is_up() or re.search("panic|[Oo]ut of memory", guest.console()),
                   guest.name, 40)
        guest.wait_for_circuit()
        if path == VIF:
            guest.run("rmmod xen_circuit")
        with guest.spawn(["socat", f"TCP-LISTEN:{PORT}", "SYSTEM:echo served"]):
            guest.wait_for_listener(PORT)
            address = guest.vif_address if path == VIF else guest.ipv4
            answer = site.receiver.node.run(f"socat -u TCP:{address}:{PORT} -", timeout=30)
        return answer.stdout == "served\n"
    except LabError:
        return False
    finally:
        site.fleet.end_test()


def memory(site: Site, _: Plan) -> list[Row]:
    if not isinstance(site, Lab):
        say("The least memory is measured only in the lab, which can boot guests")
        return []
    site.dismiss_added_guests()
    rows = []
    for path in VIF, CIRCUIT:
        too_little, enough = 48, 112  # The kernel alone is larger than the first.
        while enough - too_little > MEMORY_STEP:
            tried = (too_little + enough) // 2
            say(f"Booting a guest of {tried} MiB with a {path}")
            if serves_in(site, path, tried):
                enough = tried
            else:
                too_little = tried
        if not serves_in(site, path, enough):
            raise LabError(f"a guest of {enough} MiB serves nothing over a {path}")
        rows.append(Row(Figure("The least memory of a guest that serves a request", "MiB"), path,
                        samples=[{"value": enough}]))
    return with_ratios(rows)
