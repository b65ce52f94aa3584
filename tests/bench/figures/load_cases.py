"""The ordinary loads. Each function is run once over vifs, and once over circuits."""
import contextlib
import time
from collections.abc import Callable, Iterator

from xenlab import crowd
from xenlab.crowd import Crowd

from .site import Machine
from .trial import GOODPUT, RATE, Rates, Trial, rate_of

PORT, LOAD_PORT, CLOSED_PORT, SHARED_PORT = 5700, 5701, 5702, 5703
SHARED_UDP_PORT, SHARED_UDP_PORTS = 5710, 6
# The outside answers on these throughout, and on PORT. Each port stands for a peer.
PEER_PORT, PEER_PORTS = 20000, 6000
SCANNED_PORT, SCANNED_PORTS = 26000, 3000
REFUSALS = ["ECONNREFUSED"]
CGROUPS = "/run/bench-cgroups"


def shares(guest: Machine) -> str:
    udp_ports = f'"{SHARED_UDP_PORT}-{SHARED_UDP_PORT + SHARED_UDP_PORTS - 1}"'
    return "".join(f'[[share]]\nports = {ports}\nproto = "{proto}"\nvms = "vm:{guest.node.name}"\n'
                   for proto, ports in (("tcp", SHARED_PORT), ("udp", udp_ports)))


def download(trial: Trial, guest: Machine) -> Crowd:
    return crowd.streams(guest.node, trial.at(trial.outside), PORT)


def connects(trial: Trial, guest: Machine, server: Machine) -> Crowd:
    return crowd.callers(guest.node, trial.at(server), PORT)


@contextlib.contextmanager
def paused(trial: Trial, guest: Machine) -> Iterator[None]:
    try:
        trial.dom0.node.run(["xl", "pause", guest.domid])
        yield
    finally:
        trial.dom0.node.run(["xl", "unpause", guest.domid])


def note_host_memory(trial: Trial) -> float:
    words = trial.dom0.node.run("cat /proc/sys/net/ipv4/tcp_mem /proc/net/sockstat").stdout.split()
    limit, used = int(words[2]), int(words[words.index("mem") + 1])
    trial.outcome.notes["% of dom0's tcp_mem"] = 100 * used / limit
    return used / limit


def await_full_sockets(trial: Trial) -> None:
    """Until dom0's sockets take no more memory."""
    deadline, before = time.monotonic() + trial.patience, -1.0
    while (used := note_host_memory(trial)) > before + 0.005 and time.monotonic() < deadline:
        before = used
        time.sleep(2)


def host_memory(trial: Trial) -> None:
    trial.serve(trial.first, SHARED_PORT)
    trial.bystander("another VM's echo", GOODPUT,
                    crowd.streams(trial.third.node, trial.at(trial.outside), PORT, mode="echo"))
    trial.load(crowd.streams(trial.outside.node, trial.shared_address(), SHARED_PORT, 1500,
                             "stalled", receive_buffer=8192), warm_up=1)
    await_full_sockets(trial)
    trial.measure_all()


def paused_streams(trial: Trial) -> None:
    def sample() -> crowd.Tally:
        trial.count(streams.report())
        time.sleep(trial.seconds / 2)
        return trial.count(streams.report())

    trial.serve(trial.outside, LOAD_PORT, buffers=200_000)
    trial.bystander("another VM's download", GOODPUT, download(trial, trial.third))
    streams = trial.load(crowd.streams(trial.first.node, trial.at(trial.outside), LOAD_PORT, 20,
                                       "echo"), warm_up=1)
    before = sample()
    with paused(trial, trial.first):
        time.sleep(2)
        trial.measure_all()
        note_host_memory(trial)
    after = sample()
    trial.outcome.rates["its streams, on waking"] = Rates(GOODPUT, rate_of(before, GOODPUT),
                                                          rate_of(after, GOODPUT))
    trial.outcome.notes |= {"moving before": before.moving, "on waking": after.moving}


def slow_readers_of(trial: Trial, client: Machine, address: str) -> None:
    trial.serve(trial.first, SHARED_PORT)
    trial.bystander("a new client's download", GOODPUT,
                    crowd.streams(client.node, address, SHARED_PORT))
    trial.load(crowd.streams(client.node, address, SHARED_PORT, 250, "stalled",
                             receive_buffer=32768), warm_up=3)
    trial.measure_all()


def slow_readers(trial: Trial) -> None:
    slow_readers_of(trial, trial.second, trial.at(trial.first))


def slow_outsiders(trial: Trial) -> None:
    slow_readers_of(trial, trial.outside, trial.shared_address())


def big_datagrams(trial: Trial) -> None:
    address = trial.at(trial.second)
    trial.serve(trial.second, LOAD_PORT)
    trial.keep(crowd.udp_server(trial.second.node, PORT))
    trial.bystander("8,000-byte queries", RATE,
                    crowd.askers(trial.first.node, address, PORT, size=8000, patience=1))
    trial.load(crowd.streams(trial.first.node, address, LOAD_PORT, 500, "unheard"), warm_up=3)
    trial.measure_all()


def cgroup(trial: Trial) -> None:
    guest, address, group = trial.first.node, trial.at(trial.first), f"{CGROUPS}/server"
    trial.cleanup.callback(guest.run, f"""
        echo 1 >{group}/cgroup.kill
        while [ -d {group} ] && ! rmdir {group}; do sleep 0.2; done
        umount {CGROUPS} && rmdir {CGROUPS}""", timeout=30)
    guest.run(f"mkdir -p {CGROUPS} && mount -t cgroup2 none {CGROUPS} && "
              f"echo +memory >{CGROUPS}/cgroup.subtree_control && "
              f"mkdir {group} && echo 48M >{group}/memory.max")
    inside = ["sh", "-c", f'echo $$ >{group}/cgroup.procs && exec "$@"', "sh"]
    trial.keep(crowd.server(guest, PORT, prefix=inside))
    trial.bystander("a new client's connects", RATE, connects(trial, trial.third, trial.first))
    trial.load(crowd.streams(trial.second.node, address, PORT, 500, "stalled",
                             receive_buffer=32768), warm_up=3)
    trial.measure_all()
    peak, *events = guest.run(["cat", f"{group}/memory.peak", f"{group}/memory.events"]
                              ).stdout.split()
    trial.outcome.notes |= {"server's peak MiB": int(peak) / 2**20,
                            "killed": int(events[events.index("oom_kill") + 1])}


def busy_streams(trial: Trial) -> None:
    address = trial.at(trial.outside)
    trial.serve(trial.outside, LOAD_PORT, buffers=20_000)
    trial.bystander("another VM's round trips", RATE, crowd.trips(trial.third.node, address, PORT))
    trial.bystander("another VM's connects", RATE, connects(trial, trial.second, trial.outside))
    trial.load(crowd.streams(trial.first.node, address, LOAD_PORT, 200, "echo"), warm_up=2)
    trial.measure_all()


def proxy_restart(trial: Trial) -> None:
    """It is meant to reset the streams. Over a vif, where it cannot, the client closes them."""
    trial.serve(trial.outside, LOAD_PORT, buffers=100_000)
    trial.bystander("its next connects", RATE, connects(trial, trial.first, trial.outside))
    trial.load(crowd.streams(trial.first.node, trial.at(trial.outside), LOAD_PORT, 40, "echo"),
               warm_up=3, expected=["resets"])
    trial.dom0.node.run("systemctl restart circuit-proxy", timeout=30)
    trial.end_loads()
    trial.measure_all()


def abandoned_calls(trial: Trial) -> None:
    """With a short backlog, so that seconds fill it as a minute fills the longest.

    Over a vif, some of the calls fail sooner, since a paused guest does not answer ARP.
    """
    trial.serve(trial.second, PORT, backlog=128)
    trial.bystander("a third VM's connects", RATE, connects(trial, trial.third, trial.second))
    with paused(trial, trial.second):
        trial.load(crowd.callers(trial.first.node, trial.at(trial.second), PORT, clients=500,
                                 size=0, patience=1, tries=2000), expected=["lost", "EHOSTUNREACH"])
    trial.measure_all()


def retry_loop(trial: Trial) -> None:
    trial.bystander("its other connects", RATE, connects(trial, trial.first, trial.outside))
    trial.load(crowd.callers(trial.first.node, trial.at(trial.outside), CLOSED_PORT, size=0),
               warm_up=4, expected=REFUSALS)
    trial.measure_all()


def retries(trial: Trial) -> None:
    trial.bystander("its other connects", RATE, connects(trial, trial.first, trial.outside))
    trial.load(crowd.callers(trial.first.node, trial.at(trial.second), CLOSED_PORT, clients=300,
                             size=0, rest=0.5, patience=30), warm_up=3, expected=REFUSALS)
    trial.measure_all()
    trial.end_loads()
    trial.measure("its other connects", again_as="the same, afterwards")


def scan(trial: Trial) -> None:
    trial.serve(trial.second, PORT)
    trial.bystander("its other connects", RATE, connects(trial, trial.first, trial.second))
    trial.load(crowd.callers(trial.first.node, trial.at(trial.second), SCANNED_PORT, clients=50,
                             ports=SCANNED_PORTS, size=0, patience=30),
               warm_up=3, expected=REFUSALS)
    trial.measure_all()


def udp_new_peers(trial: Trial) -> None:
    trial.bystander("its download", GOODPUT, download(trial, trial.first))
    trial.load(crowd.askers(trial.first.node, trial.at(trial.outside), PEER_PORT, clients=64,
                            ports=PEER_PORTS), warm_up=3)
    trial.measure_all()


def udp_peers_full(trial: Trial) -> None:
    guest, address = trial.first.node, trial.at(trial.outside)
    trial.bystander("its new sockets' queries", RATE,
                    crowd.askers(guest, address, PEER_PORT, sockets=0))
    trial.load(crowd.askers(guest, address, PEER_PORT, clients=64, sockets=4, ports=4096,
                            tries=4 * 4096))
    trial.measure_all()


def udp_shared_ports(trial: Trial) -> None:
    """Each sample has a port to itself, since one with old clients can give their places away."""
    def newcomers(offset: int) -> Crowd:
        return crowd.askers(outside, address, SHARED_UDP_PORT + offset, sockets=0)

    outside, address, busy = trial.outside.node, trial.shared_address(), SHARED_UDP_PORTS - 2
    trial.keep(crowd.udp_server(trial.first.node, SHARED_UDP_PORT, SHARED_UDP_PORTS, "0.0.0.0"))
    trial.bystander("another port's new clients", RATE, newcomers(busy), later=newcomers(busy + 1))
    trial.load(crowd.askers(outside, address, SHARED_UDP_PORT, clients=32, sockets=4200,
                            ports=busy, tries=4200 * busy))
    trial.measure_all()


def udp_many_sockets(trial: Trial) -> None:
    guest, address = trial.second.node, trial.at(trial.first)
    trial.keep(crowd.udp_server(trial.first.node, PORT))
    trial.bystander("its new sockets' queries", RATE, crowd.askers(guest, address, PORT, sockets=0))
    trial.load(crowd.askers(guest, address, PORT, clients=32, sockets=4500, tries=7000))
    trial.measure_all()


CASES: dict[str, Callable[[Trial], None]] = {case.__name__.replace("_", "-"): case for case in (
    slow_readers, slow_outsiders, big_datagrams, cgroup, busy_streams, paused_streams,
    host_memory, abandoned_calls, retry_loop, retries, scan, udp_new_peers, udp_peers_full,
    udp_shared_ports, udp_many_sockets, proxy_restart)}
