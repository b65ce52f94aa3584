"""One load case on one path: its programs, its bystanders' rates, and the harm that they met."""
import contextlib
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from xenlab import crowd
from xenlab.crowd import Crowd, Tally
from xenlab.wire import LabError

from .results import CIRCUIT, Plan
from .site import Lab, Machine

GOODPUT, RATE = "Mbit/s", "a second"
HARMS = ("resets", "refused", "lost", "damaged")


@dataclass
class Rates:
    """Of one bystander."""
    unit: str
    alone: float
    beside: float | None = None
    slowest: float = 0  # Its longest wait beside the load, in seconds.


@dataclass
class Outcome:
    rates: dict[str, Rates] = field(default_factory=dict)
    harm: Counter[str] = field(default_factory=Counter)  # To the bystanders and to the load.
    errors: Counter[str] = field(default_factory=Counter)
    notes: dict[str, float] = field(default_factory=dict)
    received: int = 0  # The bystanders' bytes.
    crossed: dict[str, int] = field(default_factory=dict)  # All bytes, by path.
    failure: str = ""  # Why the trial could not be finished, or does not count.


def rate_of(tally: Tally, unit: str) -> float:
    return (tally.bytes * 8 / 1e6 if unit == GOODPUT else tally.done) / tally.seconds


class Trial:
    """`first` is the guest that bears or makes the load, and has the shared ports."""

    def __init__(self, site: Lab, plan: Plan, path: str) -> None:
        self.first, self.outside, self.dom0 = site.receiver, site.outside, site.dom0
        self.second, self.third = site.senders(2)
        self.seconds = plan.seconds
        self.outcome = Outcome()
        self.cleanup = contextlib.ExitStack()
        self.patience = plan.patience
        self._path = path
        self._bystanders: dict[str, tuple[Crowd, str]] = {}
        self._loads: dict[Crowd, Collection[str]] = {}

    def at(self, machine: Machine) -> str:
        return machine.circuit if self._path == CIRCUIT else machine.vif

    def shared_address(self) -> str:
        """Where the outside calls `first`."""
        return self.dom0.circuit if self._path == CIRCUIT else self.first.vif

    def keep(self, server: Crowd) -> None:
        self.cleanup.enter_context(server)
        self.cleanup.callback(self._close_ports, server)

    @staticmethod
    def _close_ports(server: Crowd) -> None:
        """Killing it would free them too late for the next trial. The load may have killed it."""
        with contextlib.suppress(LabError):
            server.stop()

    def serve(self, machine: Machine, port: int, backlog: int = 4096, buffers: int = 0) -> None:
        self.keep(crowd.server(machine.node, port, backlog=backlog, buffers=buffers))

    def count(self, tally: Tally, expected: Collection[str] = ()) -> Tally:
        """`expected` names what the load asks for: kinds of harm, or errors of refusals."""
        asked_for = sum(count for name, count in tally.errors.items() if name in expected)
        harm = {"resets": tally.resets, "refused": tally.refused - asked_for, "lost": tally.lost,
                "damaged": tally.damaged}
        self.outcome.harm.update({kind: harm[kind] for kind in HARMS if kind not in expected})
        self.outcome.errors.update({name: count for name, count in tally.errors.items()
                                    if name not in expected})
        return tally

    def _sample(self, client: Crowd) -> Tally:
        tally = self.count(client.measure(self.seconds))
        self.outcome.received += tally.bytes
        return tally

    def bystander(self, name: str, unit: str, client: Crowd, later: Crowd | None = None) -> None:
        """Measures it alone. `later` takes its place beside the load."""
        self.cleanup.enter_context(client)
        self._bystanders[name] = self.cleanup.enter_context(later) if later else client, unit
        self.outcome.rates[name] = Rates(unit, rate_of(self._sample(client), unit))

    def load(self, load: Crowd, warm_up: float = 0, expected: Collection[str] = ()) -> Crowd:
        """Returns when it is in place, and has had the time to fill buffers and use up bursts."""
        self._loads[self.cleanup.enter_context(load)] = expected
        tally = self.count(load.start(self.patience), expected)
        if tally.done:
            self.outcome.notes["load set up a second"] = tally.done / tally.seconds
        if not tally.settled:
            self.outcome.notes["LOAD CUT SHORT at"] = tally.done
        time.sleep(warm_up)
        return load

    def measure(self, name: str, again_as: str = "") -> None:
        client, unit = self._bystanders[name]
        tally = self._sample(client)
        self.outcome.rates[again_as or name] = Rates(unit, self.outcome.rates[name].alone,
                                                     rate_of(tally, unit), tally.slowest)

    def measure_all(self) -> None:
        for name in self._bystanders:
            self.measure(name)

    def end_loads(self) -> None:
        for load in list(self._loads):
            tally = self.count(load.stop(), self._loads.pop(load))
            if tries := tally.done + tally.refused + tally.lost:
                self.outcome.notes["load's tries a second"] = tries / tally.seconds
            elif tally.moving:
                self.outcome.notes[f"load's {GOODPUT}"] = rate_of(tally, GOODPUT)
