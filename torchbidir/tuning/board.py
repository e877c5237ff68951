"""What a run tells TensorBoard."""

import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchbidir.io.atomic import writing
from torchbidir.receivers import Controller, Hyperparameter, Schedule
from torchbidir.tuning.configuration import as_text, flatten
from torchbidir.tuning.data import Condition
from torchbidir.tuning.report import Report, plot
from torchbidir.tuning.scores import Scores


class Board:
    """The events of one run. Those of an earlier try from `first_step` on are dropped."""

    def __init__(self, folder: Path, configuration: Mapping[str, Any], first_step: int) -> None:
        self.folder, self.configuration = folder, configuration
        with writing(folder):
            self.writer = SummaryWriter(str(folder), purge_step=first_step, flush_secs=5)
        self.writer.add_text("settings", textwrap.indent(as_text(configuration), "    "), first_step)

    def training(self, step: int, measured: Mapping[str, float], receiver: nn.Module) -> None:
        self._scalars("train", measured, step)
        self._scalars("hyperparameters", dict(natural_values(receiver)), step)

    def validation(self, step: int, objective: float, conditions: list[Condition], scores: Scores) -> None:
        diverged = scores.diverged.double().mean().item()
        self._scalars("validation", {"objective": objective, "diverged_share": diverged}, step)
        self._scalars("validation_ber", dict(zip(map(_tag, conditions), scores.ber, strict=True)), step)
        self._figure("validation/ber_against_rate", plot(conditions, {f"step {step}": scores}), step)
        with writing(self.folder):
            self.writer.flush()

    def test(self, step: int, report: Report) -> None:
        self._figure("test/ber_against_rate", report.figure(), step)
        self.writer.add_text("report", textwrap.indent(str(report), "    "), step)
        settings = {
            name: value if isinstance(value, float | int) else str(value)
            for name, value in flatten(self.configuration).items()
        }
        results = {"test/ber_before": report.before.tally().ber, "test/ber_after": report.after.tally().ber}
        # add_hparams would start a second run beside this one.
        for summary in hparams(settings, results):
            self.writer._get_file_writer().add_summary(summary)
        for name, value in results.items():
            self.writer.add_scalar(name, value, step)

    def close(self) -> None:
        with writing(self.folder):
            self.writer.close()

    def _scalars(self, group: str, values: Mapping[str, Any], step: int) -> None:
        with writing(self.folder):
            for name, value in values.items():
                self.writer.add_scalar(f"{group}/{name}", value, step)

    def _figure(self, name: str, figure: Figure, step: int) -> None:
        # add_figure would load pyplot, whose state belongs to the user.
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self.writer.add_image(name, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def natural_values(receiver: nn.Module) -> Iterator[tuple[str, float]]:
    """Each number of each hyperparameter: of a schedule its knots, of a controller its value at rest."""
    for name, part in receiver.named_modules():
        if not isinstance(part, Hyperparameter):
            continue
        if part.source is None:
            values = part.value
        elif isinstance(part.source, Schedule | Controller):
            values = part.source.range.natural(part.source.raw)
        else:
            continue
        for index, value in np.ndenumerate(values.detach().cpu().numpy()):
            yield ".".join([name, *map(str, index)]), value


def _tag(condition: Condition) -> str:
    return str(condition).replace(", ", "_").replace(" ", "_")
