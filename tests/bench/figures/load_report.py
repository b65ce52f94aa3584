"""The outcomes of a load case, as lines of a table and as rows of the results."""
import math
import statistics
import textwrap
from collections import Counter

from .results import CIRCUIT, VIF, Figure, Row, with_ratios
from .trial import HARMS, Outcome

Round = dict[str, Outcome]  # By path.
LABELS = {VIF: "vif", CIRCUIT: "circuits"}
KEPT_RATIO = "kept against the vif"
FAILED = Figure("Load cases that could not be finished, or took the wrong path", "rounds")
HEADING = (f"{'':40}{'OVER A VIF':^24}{'OVER CIRCUITS':^24}{'CIRCUITS / VIF':^16}\n{'BYSTANDER':40}"
           + f"{'ALONE':>8}{'BESIDE':>8}{'KEPT':>8}" * 2 + f"{'KEPT':>8}{'BESIDE':>8}")


def harm_in(outcomes: list[Outcome]) -> dict[str, float]:
    return {kind: sum(outcome.harm[kind] for outcome in outcomes) for kind in HARMS}


def crossings_in(outcomes: list[Outcome]) -> dict[str, float]:
    return {f"MB by {label}": sum(outcome.crossed[path] for outcome in outcomes) / 1e6
            for path, label in LABELS.items()}


def pairs(case: str, rounds: list[Round]) -> dict[str, tuple[Row, Row]]:
    """For each bystander that was measured on both paths, its rows over the vif and circuits."""
    def row(bystander: str, unit: str, path: str) -> Row:
        outcomes = [each[path] for each in rounds]
        measured = [outcome.rates[bystander] for outcome in outcomes if bystander in outcome.rates]
        return Row(Figure(f"Beside {case}: {bystander}", unit, shown=True), path,
                   totals=harm_in(outcomes) | crossings_in(outcomes),
                   samples=[{"value": rates.beside, "alone": rates.alone,
                             "kept": rates.beside / rates.alone, "slowest s": rates.slowest}
                            for rates in measured if rates.beside is not None and rates.alone])

    found = {}
    units = {name: rates.unit for each in rounds for name, rates in each[VIF].rates.items()}
    for bystander, unit in units.items():
        vif, circuit = row(bystander, unit, VIF), row(bystander, unit, CIRCUIT)
        if vif.samples and circuit.samples:
            with_ratios([vif, circuit])
            if vif.median("kept"):
                circuit.totals[KEPT_RATIO] = circuit.median("kept") / vif.median("kept")
            found[bystander] = vif, circuit
    return found


def rows(case: str, rounds: list[Round]) -> list[Row]:
    found = [row for pair in pairs(case, rounds).values() for row in pair]
    if failed := sum(any(outcome.failure for outcome in each.values()) for each in rounds):
        found.append(Row(FAILED, case, samples=[{"value": failed}]))
    return found


def figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.{0 if value >= 100 or value == 0 else min(3, 2 - int(math.log10(value)))}f}"


def remarks(outcomes: list[Outcome]) -> str:
    errors = sum((outcome.errors for outcome in outcomes), Counter[str]())
    said = [", ".join(f"{kind} {count}" for kind, count in harm_in(outcomes).items())]
    said += [f"{name} {count}" for name, count in errors.items()]
    said.append(", ".join(f"{name} {figure(megabytes)}"
                          for name, megabytes in crossings_in(outcomes).items()))
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.notes):
        noted = [outcome.notes[name] for outcome in outcomes if name in outcome.notes]
        said.append(f"{name} {figure(statistics.median(noted))}")
    said += [f"FAILED: {textwrap.shorten(outcome.failure, 400)}"
             for outcome in outcomes if outcome.failure]
    return "; ".join(said)


def show(case: str, rounds: list[Round]) -> None:
    print(case)
    for bystander, (vif, circuit) in pairs(case, rounds).items():
        ratios = [circuit.totals.get(KEPT_RATIO), circuit.ratio]
        cells = [row.median(name) for row in (vif, circuit) for name in ("alone", "value", "kept")]
        short = [name for name, ratio in zip(("kept", "beside"), ratios)
                 if ratio is not None and ratio < 0.5]
        print(f"  {f'{bystander}, {vif.figure.unit}':38}"
              + "".join(f"{figure(cell):>8}" for cell in [*cells, *ratios])
              + (f"  UNDER HALF: {', '.join(short)}" if short else ""))
    for path, label in LABELS.items():
        print(f"    {label}: {remarks([each[path] for each in rounds])}", flush=True)
