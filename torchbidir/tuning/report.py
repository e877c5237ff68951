"""The result of a run, as a table, a figure and plain data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from torchbidir.evaluation.tally import Tally
from torchbidir.io.descriptions import describe
from torchbidir.io.plots import new_figure, plot_ber
from torchbidir.tuning.data import Condition
from torchbidir.tuning.scores import NEAR_CHANCE, Scores

FORMAT, VERSION = "torchbidir-report", 1
_MOST_TICKS = 6


@dataclass(frozen=True, repr=False)
class Report:
    """What `tune` returns. Print it for the table.

    Attributes:
        receiver: The tuned receiver, as it was at `best_step`.
        conditions: Each (fading_rate, snr_db).
        before, after: Errors on the same test packets. `.ber` is [conditions], and `.tally(i)` the count at
            one condition, with its `.interval`.
        history: (step, objective on counted BER) of each validation.
        skipped: Steps left out because the gradient was not finite.
    """

    receiver: Any
    conditions: list[Condition]
    before: Scores
    after: Scores
    history: list[tuple[int, float]]
    skipped: int

    @property
    def best_step(self) -> int:
        return min(self.history, key=lambda point: point[1])[0]

    def figure(self) -> Figure:
        """Draw BER against fading rate, before and after."""
        return plot(self.conditions, {"before": self.before, "after": self.after})

    def content(self) -> dict[str, Any]:
        """Return what report.json holds."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "receiver": describe(self.receiver),
            "best_step": self.best_step,
            "skipped_steps": self.skipped,
            "validation": [{"step": step, "objective": value} for step, value in self.history],
            "test_packets": self.before.tally().packets,
            "test": [{**where._asdict(), **self._result(row)} for row, where in enumerate(self.conditions)],
            "test_mean": self._result(None),
        }

    def __repr__(self) -> str:
        rows: dict[int | None, str] = dict(enumerate(map(str, self.conditions)))
        table = [["", "before", "after", "change", "diverged"]]
        table += [
            [name, *self._cells(row)]
            for row, name in (rows | {None: "mean"} if rows.get(1) else rows).items()
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["   ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        each = " in each condition" if len(rows) > 1 else ""
        title = f"BER on {self.before.tally().packets} test packets{each}, with 95% intervals"
        return "\n".join([title, *lines, *self._remarks()])

    def _result(self, row: int | None) -> dict[str, Any]:
        ratio = self.after.ratio(self.before, row)
        return {
            "before": _summary(self.before.tally(row)),
            "after": _summary(self.after.tally(row)),
            "ratio": ratio and {"value": ratio[0], "interval": list(ratio[1:])},
        }

    def _cells(self, row: int | None) -> list[str]:
        before, after, ratio = (
            self.before.tally(row),
            self.after.tally(row),
            self.after.ratio(self.before, row),
        )
        change = "{:+.1%} [{:+.1%}, {:+.1%}]".format(*(part - 1 for part in ratio)) if ratio else ""
        return [_words(before), _words(after), change, f"{before.diverged} -> {after.diverged}"]

    def _remarks(self) -> list[str]:
        steps, diverged = self.history[-1][0], self.after.tally().diverged
        remarks = [
            f"Kept step {self.best_step} of {steps}, the best on the validation packets."
            if self.best_step
            else "No step beat the starting values on the validation packets, so they are kept."
        ]
        if self.skipped:
            remarks.append(
                f"Warning: {self.skipped} of {steps} steps were skipped: their gradient was not finite."
            )
        if diverged:
            remarks.append(
                f"Warning: {diverged} of {self.after.errors.numel()} test packets diverged (an output not "
                f"finite, or a BER of {NEAR_CHANCE} or more). Their errors are counted."
            )
        return remarks


def plot(conditions: list[Condition], curves: Mapping[str, Scores]) -> Figure:
    """Draw one or two curves of BER against fading rate for each SNR; against SNR if there is one rate."""
    figure, (axes,) = new_figure()
    rates = {condition.fading_rate for condition in conditions}
    if rates == {None}:
        plot_ber(axes, list(curves), [scores.tally() for scores in curves.values()], "recorded", linestyle="")
        axes.margins(x=0.5)
        return figure
    along = int(len(rates) == 1 < len(conditions))
    for colour, level in enumerate(dict.fromkeys(condition[1 - along] for condition in conditions)):
        points = sorted(
            (where[along], row) for row, where in enumerate(conditions) if where[1 - along] == level
        )
        for style, (name, scores) in zip(["--", "-"][-len(curves) :], curves.items(), strict=True):
            label = f"{name}, rate {level:g}" if along else f"{name}, {level:g} dB"
            tallies = [scores.tally(row) for _, row in points]
            plot_ber(axes, [x for x, _ in points], tallies, label, color=f"C{colour}", linestyle=style)
    axes.set(xlabel="SNR (dB)" if along else "fading rate", xscale="linear" if along or 0 in rates else "log")
    if len(ticks := {condition[along] or 0.0 for condition in conditions}) <= _MOST_TICKS:
        axes.set_xticks(list(ticks), [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    axes.legend(fontsize="small")
    return figure


def _summary(tally: Tally) -> dict[str, Any]:
    counts = {name: getattr(tally, name) for name in ("errors", "bits", "diverged")}
    return {"ber": tally.ber, "interval": list(tally.interval), **counts}


def _words(tally: Tally) -> str:
    low, high = tally.interval
    return f"{tally.ber:#.3g} [{low:#.3g}, {high:#.3g}]" if tally.errors else f"below {high:#.3g}"
