"""Runs that take a moment."""

import json

from matplotlib.figure import Figure

import torchbidir as tb
from torchbidir.tuning import board, report

SETTINGS = {
    "rates": [0.005, 0.02],
    "symbols": 40,
    "pilots": 10,
    "batch_size": 8,
    "validation_packets": 6,
    "test_packets": 6,
    "max_steps": 2,
    "anneal_steps": 3,
    "val_check_interval": 2,
    "enable_progress_bar": False,
}
FLAGS = [word for name, value in SETTINGS.items() for word in (f"--{name}", json.dumps(value))]


def nlms(step_size=0.1, **options):
    """The default run's receiver, so that the tests compile one pair of kernels."""
    return tb.BidirectionalNLMS(step_size, **{"weighting": tb.Mixing(), **options})


def tune(receiver, source=None, **changes):
    return tb.tune(receiver, source, **SETTINGS | changes)


def leave_figures_blank(patch=setattr):
    """Drawing takes most of a small run's time."""
    for module in board, report:
        patch(module, "plot", lambda *_: Figure((0.1, 0.1)))


def results(folder):
    return [json.loads((folder / name).read_text()) for name in ("receiver.json", "report.json")]
