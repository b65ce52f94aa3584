"""Cases, their interleaved measurement, and the table."""
import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field

from xenlab.host import say

VIF, DIRECT_VIF, VCHAN, CIRCUIT, ZERO_COPY = (
    "bridged vif", "direct vif", "vchan", "circuit", "zero-copy")

Sample = dict[str, float]  # "value", and whatever was counted beside it.


@dataclass(frozen=True)
class Plan:
    senders: list[int]
    sizes: list[int]
    seconds: int
    repeats: int
    only: str
    patience: int  # The seconds in which a load must be in place.


@dataclass(frozen=True)
class Figure:
    title: str
    unit: str
    axis: str = ""  # What `x` is, if the figure has one.
    base: str = VIF  # The path that ratios are against.
    shown: bool = False  # Its group has printed it already.


@dataclass
class Row:
    figure: Figure
    path: str
    x: int = 0
    samples: list[Sample] = field(default_factory=list)
    ratio: float | None = None
    totals: Sample = field(default_factory=dict)  # Of all samples together.

    @property
    def values(self) -> list[float]:
        return [sample["value"] for sample in self.samples]

    def median(self, name: str = "value") -> float:
        return statistics.median(sample[name] for sample in self.samples)

    def counts(self) -> Sample:
        medians = {name: self.median(name) for name in self.samples[0] if name != "value"}
        return medians | self.totals

    def as_json(self) -> dict[str, object]:
        return {"figure": self.figure.title, "unit": self.figure.unit, "path": self.path,
                "axis": self.figure.axis, "x": self.x, "samples": self.values,
                "median": self.median(), "interval": [min(self.values), max(self.values)],
                "against": self.figure.base, "ratio": self.ratio, "counts": self.counts()}


Case = tuple[Row, Callable[[], Sample]]


def with_ratios(rows: list[Row]) -> list[Row]:
    bases = {(row.figure, row.x): row.median() for row in rows if row.path == row.figure.base}
    for row in rows:
        if base := bases.get((row.figure, row.x)):
            row.ratio = row.median() / base
    return rows


def measure(cases: list[Case], plan: Plan) -> list[Row]:
    """Interleaved, so that a busy spell on the host falls on every path alike."""
    cases = [case for case in cases
             if re.search(plan.only, f"{case[0].figure.title}: {case[0].path}")]
    for repeat in range(plan.repeats):
        say(f"Round {repeat + 1} of {plan.repeats}, with {len(cases)} cases")
        for row, take_sample in cases:
            row.samples.append(take_sample())
    return with_ratios([row for row, _ in cases])


def show(rows: list[Row]) -> None:
    for figure in dict.fromkeys(row.figure for row in rows if not row.figure.shown):
        print(f"\n{figure.title}, in {figure.unit}\n{'PATH':16}{figure.axis.upper():>12}"
              f"{'MEDIAN':>10}{'LEAST':>10}{'MOST':>10}{'RATIO':>8}")
        for row in (row for row in rows if row.figure == figure):
            counts = ", ".join(f"{name} {count:.3g}" for name, count in row.counts().items())
            ratio = "" if row.ratio is None else f"{row.ratio:.2f}"
            print(f"{row.path:16}{row.x or '':>12}{row.median():10.0f}{min(row.values):10.0f}"
                  f"{max(row.values):10.0f}{ratio:>8}  {counts}".rstrip(), flush=True)
