"""What the guests' modules count during a sample."""
from .results import CIRCUIT, ZERO_COPY, Sample
from .site import Machine


class Count:
    def __init__(self, path: str, machines: list[Machine]) -> None:
        on_circuits = path in (CIRCUIT, ZERO_COPY)
        self._guests = [guest for guest in machines if on_circuits and guest.domid is not None]
        self._before = self._totals()

    def _totals(self) -> tuple[int, int]:
        counters = [guest.node.counters() for guest in self._guests]
        return (sum(each["events_sent"] + each["events_received"] for each in counters),
                sum(each["grant_operations"] for each in counters))

    def per(self, unit: str, amount: float) -> Sample:
        """An event between two guests counts at both."""
        if not self._guests:
            return {}
        events, grants = (now - then for now, then in zip(self._totals(), self._before))
        return {f"events/{unit}": events / amount, f"grant operations/{unit}": grants / amount}
