"""What a run tells TensorBoard."""

import textwrap
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import nn
from torch.utils.tensorboard import summary

from torchbidir.io.atomic import writing
from torchbidir.receivers import Controller, Hyperparameter, Schedule
from torchbidir.tuning.configuration import as_text, flatten
from torchbidir.tuning.data import Condition
from torchbidir.tuning.report import Report, plot
from torchbidir.tuning.scores import Scores


class Board:
    """The events of one run. Those of an earlier try from `first_step` on are dropped.

    `SummaryWriter` would write from a thread, which a kill cuts short and a full disk ends with a traceback.
    """

    def __init__(self, folder: Path, configuration: Mapping[str, Any], first_step: int) -> None:
        self.folder, self.configuration = folder, configuration
        self.path = folder / f"events.out.tfevents.{time.time():.6f}"
        restart = Event(step=first_step, session_log=SessionLog(status=SessionLog.START))
        self._write([Event(file_version="brain.Event:2"), restart])
        self._add(first_step, [_text("settings", as_text(configuration))])

    def training(self, step: int, measured: Mapping[str, float], receiver: nn.Module) -> None:
        self._add(
            step, _scalars("train", measured) + _scalars("hyperparameters", dict(natural_values(receiver)))
        )

    def validation(self, step: int, objective: float, conditions: list[Condition], scores: Scores) -> None:
        overall = {"objective": objective, "diverged_share": scores.diverged.double().mean()}
        each = dict(zip(map(_tag, conditions), scores.ber, strict=True))
        figure = _image("validation/ber_against_rate", plot(conditions, {f"step {step}": scores}))
        self._add(step, [*_scalars("validation", overall), *_scalars("validation_ber", each), figure])

    def test(self, step: int, report: Report) -> None:
        settings = {
            name: value if isinstance(value, float | int) else str(value)
            for name, value in flatten(self.configuration).items()
            if name not in ("format", "version")
        }
        results = {"ber_before": report.before.tally().ber, "ber_after": report.after.tally().ber}
        table = summary.hparams(settings, {f"test/{name}": value for name, value in results.items()})
        figure = _image("test/ber_against_rate", report.figure())
        self._add(step, [*table, *_scalars("test", results), figure, _text("report", str(report))])

    def _add(self, step: int, summaries: list[Any]) -> None:
        self._write([Event(step=step, summary=item) for item in summaries])

    def _write(self, events: list[Any]) -> None:
        with writing(self.path), self.path.open("ab") as file:
            for event in events:
                event.wall_time = time.time()
                RecordWriter(file).write(event.SerializeToString())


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


def _scalars(group: str, values: Mapping[str, Any]) -> list[Any]:
    return [summary.scalar(f"{group}/{name}", float(value)) for name, value in values.items()]


def _text(name: str, text: str) -> Any:
    """TensorBoard reads Markdown, in which indented lines keep their layout."""
    return summary.text(name, textwrap.indent(text, "    "))


def _image(name: str, figure: Figure) -> Any:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return summary.image(name, np.asarray(canvas.buffer_rgba())[..., :3], dataformats="HWC")
