"""The paper's two figures, as SVG."""
from pathlib import Path
from typing import Any

from xenlab import packages

from .results import CIRCUIT, DIRECT_VIF, VCHAN, VIF, ZERO_COPY, Row

FILES = {"senders": "goodput.svg", "bytes": "round-trips.svg"}
STYLES = {VIF: ("#555555", "s"), DIRECT_VIF: ("#999999", "D"), VCHAN: ("#e69f00", "^"),
          CIRCUIT: ("#0072b2", "o"), ZERO_COPY: ("#009e73", "v")}


def draw_panel(panel: Any, rows: list[Row]) -> None:
    for path, (colour, marker) in STYLES.items():
        if line := [row for row in rows if row.path == path]:
            below = [row.median() - min(row.values) for row in line]
            above = [max(row.values) - row.median() for row in line]
            panel.errorbar([row.x for row in line], [row.median() for row in line], [below, above],
                           label=path, color=colour, marker=marker, capsize=3)
    figure, ticks = rows[0].figure, sorted({row.x for row in rows})
    panel.set(title=figure.title, xlabel=figure.axis, xscale="log", yscale="log")
    panel.set_xticks(ticks, [f"{x // 1024}K" if x % 1024 == 0 else str(x) for x in ticks])
    panel.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    panel.grid(axis="y", alpha=0.3)


def draw(rows: list[Row], folder: Path, emulated: bool) -> None:
    for axis, name in FILES.items():
        figures = list(dict.fromkeys(row.figure for row in rows if row.figure.axis == axis))
        if not figures:
            continue
        packages.install(["python3-matplotlib"])
        import matplotlib.figure  # type: ignore[import]
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": name})
        page = matplotlib.figure.Figure((3.4 * len(figures) + 1.4, 3.4), layout="constrained")
        panels = page.subplots(1, len(figures), sharey=True, squeeze=False)[0]
        for panel, figure in zip(panels, figures):
            draw_panel(panel, [row for row in rows if row.figure == figure])
        panels[0].set_ylabel(figures[0].unit + (", emulated" if emulated else ""))
        panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="upper left",
                          bbox_to_anchor=(1, 1), frameon=False)
        page.savefig(folder / name, metadata={"Date": None, "Creator": None})
