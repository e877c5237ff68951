"""A figure as data, and its PNG and CSV."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from torchbidir.evaluation.tally import Tally
from torchbidir.io.plots import new_figure, plot_ber, save_figure
from torchbidir.io.tables import write_csv
from torchbidir.paper.contenders import MATCHED, MMSE
from torchbidir.paper.estimates import Estimate

# The first key that a curve's name holds sets its colour, and its dashes, in every figure.
_COLOURS = {
    MMSE: "black", MATCHED: "grey", "mixing": "C2", "switching": "C4", "conventional": "C1",
    "differential": "C0", "bidirectional": "C3",
}  # fmt: skip
_DASHES = {"correlated": "-.", "mixing": "-.", "analysis": "--", "best μ": "--", "RLS": "--", "NLMS": ":"}
_MOST_MARKED = 12  # points of a curve that gets markers


@dataclass(frozen=True)
class Curve:
    """Points with their intervals."""

    name: str
    x: Sequence[float]
    y: Sequence[Estimate | Tally]


@dataclass(frozen=True)
class Panel:
    """Curves on one pair of axes, with what to `Axes.set` on them: a title and labels at least."""

    curves: Sequence[Curve]
    settings: dict[str, Any]


def write_figure(path: Path, title: str, panels: Sequence[Panel]) -> None:
    """Write `path`.csv and `path`.png, with the panels side by side."""
    write_csv(path.with_suffix(".csv"), (row for panel in panels for row in _rows(panel)))
    figure, all_axes = new_figure(1, len(panels))
    figure.set_size_inches(4.4 + 3.6 * len(panels), 4.8)
    legend: dict[str, Artist] = {}
    for axes, panel in zip(all_axes, panels, strict=True):
        for curve in panel.curves:
            _draw(axes, curve)
        axes.set(**panel.settings)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.suptitle(title)
    figure.legend(
        legend.values(), legend, loc="outside lower center", ncols=2 + len(panels), fontsize="small"
    )
    save_figure(figure, path.with_suffix(".png"))


def _rows(panel: Panel) -> Iterator[dict[str, Any]]:
    title, across, up = (panel.settings[name] for name in ("title", "xlabel", "ylabel"))
    for curve in panel.curves:
        for x, y in zip(curve.x, curve.y, strict=True):
            value, low, high = (float(f"{number:.6g}") for number in _estimate(y))
            place = {"panel": title, "quantity": up, "curve": curve.name, across: x}
            yield {**place, "value": value, "low": low, "high": high}


def _estimate(point: Estimate | Tally) -> Estimate:
    return Estimate(point.ber, *point.interval) if isinstance(point, Tally) else point


def _draw(axes: Axes, curve: Curve) -> None:
    style: dict[str, Any] = {
        "color": next((colour for key, colour in _COLOURS.items() if key in curve.name), None),
        "linestyle": next((dashes for key, dashes in _DASHES.items() if key in curve.name), "-"),
        "marker": "o" if len(curve.x) <= _MOST_MARKED else "",
        "markersize": 3.5,
    }
    if tallies := [y for y in curve.y if isinstance(y, Tally)]:
        plot_ber(axes, curve.x, tallies, curve.name, **style)
        return
    value, low, high = zip(*map(_estimate, curve.y), strict=True)
    (line,) = axes.plot(curve.x, value, label=curve.name, **style)
    axes.fill_between(curve.x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
