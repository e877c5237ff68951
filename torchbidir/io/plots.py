"""Figures drawn without pyplot, whose state belongs to the user."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbidir.evaluation.tally import Tally
from torchbidir.io.atomic import PathLike, atomic_write


class _Displayable(Figure):
    """A notebook draws a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(rows: int = 1, columns: int = 1, **subplots: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure and its gridded axes, row by row. `subplots` takes options such as `sharex`."""
    figure = _Displayable(figsize=(1.6 + 4.8 * columns, 1.2 + 3.0 * rows), dpi=110, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **subplots).flat)
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure, panels


def plain(label: object) -> str:
    """Make a user's label safe to draw: not read as mathematics, nor dropped from a legend."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def plot_ber(axes: Axes, x: Sequence[Any], tallies: Sequence[Tally], label: str, **style: Any) -> None:
    """Draw BER with its 95% intervals on a logarithmic axis. A point with no errors is a ▽ at its bound."""
    ber = [tally.ber if tally.errors else float("nan") for tally in tallies]
    (line,) = axes.plot(x, ber, label=plain(label), **{"marker": "o", "markersize": 3.5, **style})
    colour = line.get_color()
    for position, tally in zip(x, tallies, strict=True):
        low, high = tally.interval
        if tally.errors:
            axes.plot([position, position], [low, high], color=colour, linewidth=1, marker="_")
        else:
            axes.plot([position], [high], color=colour, marker="v", markerfacecolor="none")
    axes.set(yscale="log", ylabel="BER")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the extension names."""
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower() or "png")
