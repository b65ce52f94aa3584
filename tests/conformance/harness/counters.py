"""The module's counters, which show whether a case has used circuits."""
import collections
import os

STATS = "/proc/net/circuit/stats"

# What a case can offer as proof, and the counters that add up to it.
PROOFS = {
    "connections": ("tcp_connects", "tcp_accepts"),
    "bytes": ("bytes_sent", "bytes_received"),
    "datagrams": ("datagrams_sent", "datagrams_received"),
    "flows": ("udp_flows",),
    "violations": ("violations",),
}


def read():
    """All zero in a node without the module."""
    try:
        descriptor = os.open(STATS, os.O_RDONLY)
    except FileNotFoundError:
        return collections.Counter()
    words = os.read(descriptor, 4096).decode().split()
    os.close(descriptor)
    values = dict(zip(words[::2], words[1::2]))
    return collections.Counter({proof: sum(int(values[name]) for name in names)
                                for proof, names in PROOFS.items()})


class Meter:
    def __init__(self, control, path):
        self._control = control
        self._on_circuits = path != "vif"
        self._before = read()
        self._traffic = control.traffic

    def restart(self, proof):
        self._before[proof] = read()[proof]

    def growth(self):
        now = read()
        now.subtract(self._before)
        if self._on_circuits:
            now["bytes"] -= self._control.traffic - self._traffic
        return +now


def judge(path, proofs, growth):
    assert not growth["violations"], "an end broke the protocol"
    if path == "vif":
        assert not growth, f"circuits were used on the native path: {dict(growth)}"
        return
    for proof in proofs:
        assert growth[proof], f"the counters show no {proof} on circuits: {dict(growth)}"
