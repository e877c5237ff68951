"""The results of a sweep, as numbers, a table and a figure."""

import json
from collections import defaultdict
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from torchbidir import __version__
from torchbidir.evaluation.experiment import Experiment
from torchbidir.evaluation.reception import link_for
from torchbidir.evaluation.tally import Tally
from torchbidir.io.descriptions import describe, describe_link
from torchbidir.links import Link

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXIS_LABELS = {"snr_db": "SNR (dB)", "fading_rate": "fading rate $f_d T_s$", "instants": "instants D"}


@dataclass
class Point:
    """The swept `values` at one point, what they make of the experiment, and each receiver's tally."""

    values: dict[str, Any]
    experiment: Experiment
    tallies: dict[str, Tally]

    @property
    def has_begun(self) -> bool:
        """Whether any packet has been counted."""
        return any(tally.packets for tally in self.tallies.values())


@dataclass(repr=False)
class Results:
    """What `simulate` returns. Printing it gives a table.

    Attributes:
        sweep: {setting: values}.
        points: One for each combination of the values, the last setting changing fastest.
        batch: The packets that were drawn at a time.
    """

    sweep: dict[str, list[Any]]
    points: list[Point]
    batch: int

    @property
    def ber(self) -> dict[str, np.ndarray]:
        """{receiver: BER}, with an axis for each swept setting. With no errors it is NaN: see `interval`."""
        return {label: np.where(ber > 0, ber, np.nan) for label, ber in self._arrays("ber").items()}

    @property
    def interval(self) -> dict[str, np.ndarray]:
        """{receiver: 95% intervals}, shaped as `ber` with a last axis for the low and high limits."""
        return self._arrays("interval", 2)

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each receiver at each point that has begun, with all its settings."""
        return [self._row(point, label) for point in self._begun() for label in point.tallies]

    def figure(self) -> "Figure":
        """Draw BER against the first swept setting, with a curve for each receiver and other value."""
        from torchbidir.io.plots import new_figure, plain, plot_ber

        name, *others = self.sweep or ["receiver"]
        values = self.sweep.get(name, [])
        numeric = bool(values) and all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
        curves = defaultdict(list)
        for point in self._begun():
            for label, tally in point.tallies.items():
                x = point.values.get(name, label)
                title = ", ".join([label, *(f"{other} = {_text(point.values[other])}" for other in others)])
                curves[title].append((x if numeric else plain(_text(x)), tally))
        figure, (axes,) = new_figure()
        for index, (title, curve) in enumerate(curves.items()):
            xs, tallies = zip(*(sorted(curve, key=lambda pair: pair[0]) if numeric else curve), strict=True)
            plot_ber(axes, xs, tallies, title, linestyle=["-", "--", ":"][index // 10 % 3] if numeric else "")
        axes.set_xlabel(_AXIS_LABELS.get(name, plain(name)))
        if numeric and name != "snr_db" and max(values) >= 30 * min(values) > 0:
            axes.set_xscale("log")
        elif numeric and all(isinstance(value, int) for value in values):
            axes.locator_params("x", integer=True)
        if curves:
            axes.legend(fontsize="small")
        return figure

    def __repr__(self) -> str:
        lines = [[*self.sweep, "receiver", "BER", "95% interval", "packets", "errors", "diverged"]]
        for point in self._begun():
            for label, tally in point.tallies.items():
                low, high = tally.interval
                ber = f"{tally.ber:.3g}" if tally.errors else f"< {high:.2g}"
                counts = map(str, (tally.packets, tally.errors, tally.diverged))
                lines.append(
                    [*map(_text, point.values.values()), label, ber, f"{low:.3g} to {high:.3g}", *counts]
                )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def _begun(self) -> list[Point]:
        return [point for point in self.points if point.has_begun]

    def _arrays(self, quantity: str, *last: int) -> dict[str, np.ndarray]:
        shape = (*map(len, self.sweep.values()), *last)
        return {
            label: np.reshape([getattr(point.tallies[label], quantity) for point in self.points], shape)
            for label in self.points[0].tallies
        }

    def _row(self, point: Point, label: str) -> dict[str, Any]:
        experiment, tally = point.experiment, point.tallies[label]
        receiver = experiment.receivers[label]
        low, high = tally.interval
        row = {
            **point.values,
            "receiver": label,
            "ber": tally.ber if tally.errors else None,
            "ber_low": low,
            "ber_high": high,
            **{name: getattr(tally, name) for name in ("errors", "bits", "packets", "diverged")},
            **describe_run(experiment, link_for(receiver, experiment.link)),
            "batch": self.batch,
            "receiver_settings": receiver,
            "torchbidir": __version__,
        }
        return {name: _cell(value) for name, value in row.items()}


def describe_run(experiment: Experiment, link: Link) -> dict[str, Any]:
    """Return all the settings of an experiment on `link` but its receivers, as plain data."""
    settings = describe_link(link)
    return {
        "link": settings.pop("kind"),
        **settings,
        **{name: describe(getattr(experiment, name)) for name in ("symbols", "pilots", "signature", "seed")},
        "start": int(experiment.first_counted),
        "dtype": str(experiment.dtype).removeprefix("torch."),
    }


def _cell(value: Any) -> Any:
    value = describe(value)
    return json.dumps(value, ensure_ascii=False, default=str) if isinstance(value, dict | list) else value


def _text(value: Any) -> str:
    """Word a swept value briefly."""
    value = describe(value)
    if isinstance(value, dict) and "kind" in value:
        shown = [f"{key}={_text(item)}" for key, item in value.items() if key != "kind" and item is not None]
        return f"{value['kind']}({', '.join(shown)})"
    return f"{value:g}" if isinstance(value, float) else str(value)
