"""The bytes that crossed the guests' vifs and circuits, which show the path that a trial took."""
import contextlib

from .results import CIRCUIT, VIF
from .site import Machine

# It stays, since starting a command takes long.
COUNTER = """
    while read -r _; do
        awk '$1 ~ /^bytes_(sent|received)$/ { circuits += $2 }
             $1 == "eth0:" { vif = $2 + $10 }
             END { printf "%.0f %.0f\\n", vif, circuits }' /proc/net/circuit/stats /proc/net/dev
    done
"""
# Neighbour discovery, and the last packets of an earlier trial.
STRAY_BYTES = 16 << 10


class Meter:
    def __init__(self, stack: contextlib.ExitStack, guests: list[Machine]) -> None:
        self._counters = [stack.enter_context(guest.node.spawn(COUNTER)) for guest in guests]
        self._last = {VIF: 0, CIRCUIT: 0}

    def take(self) -> dict[str, int]:
        """By path, since the last call. A byte between two guests counts at both."""
        for counter in self._counters:
            counter.write("\n")
        readings = [map(int, counter.readline().split()) for counter in self._counters]
        before, self._last = self._last, dict(zip((VIF, CIRCUIT), map(sum, zip(*readings))))
        return {path: self._last[path] - before[path] for path in before}


def wrong_path(crossed: dict[str, int], path: str, received: int) -> str:
    """Why bystanders that received this many bytes cannot have kept to the path, if they cannot."""
    other = VIF if path == CIRCUIT else CIRCUIT
    if crossed[path] < received:
        return f"{received} bytes arrived, but only {crossed[path]} crossed a {path}"
    if crossed[other] > STRAY_BYTES + crossed[path] // 100:
        return f"{crossed[other]} bytes crossed a {other}"
    return ""
