"""The files of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchbidir.io.atomic import claim_folder, write_text, writing
from torchbidir.io.plots import save_figure
from torchbidir.io.receiver_file import save
from torchbidir.io.settings import write_json
from torchbidir.tuning.configuration import FILE_NAME, as_text
from torchbidir.tuning.report import Report

CHECKPOINT, RECEIVER, REPORT, FIGURE = "last.ckpt", "receiver.json", "report.json", "ber.png"
_RESULTS = (RECEIVER, REPORT, FIGURE)


def claim(folder: Path, overwrite: bool, resume: bool) -> None:
    """Refuse a folder whose files a run would replace unasked."""
    # A run that was killed as it began has no checkpoint yet, and no results to lose.
    resumable = (folder / CHECKPOINT).exists() or not any((folder / name).exists() for name in _RESULTS)
    if resume and not resumable:
        raise FileExistsError(f"{folder} holds results but no {CHECKPOINT} to resume; choose another --out")
    claim_folder(folder, overwrite or resume, "--resume or --overwrite")


def begin(folder: Path, configuration: Mapping[str, Any], fresh: bool) -> None:
    """Write the configuration. A `fresh` run first removes what an earlier one wrote, and nothing else."""
    if fresh:
        with writing(folder):
            earlier = [folder / name for name in (*_RESULTS, CHECKPOINT)]
            for file in [*earlier, *folder.glob("events.out.tfevents.*")]:
                file.unlink(missing_ok=True)
    write_text(folder / FILE_NAME, as_text(configuration))


def write_results(folder: Path, configuration: Mapping[str, Any], report: Report) -> None:
    save(report.receiver, folder / RECEIVER, notes={"tuned_with": configuration, "step": report.best_step})
    write_json(folder / REPORT, report.content())
    save_figure(report.figure(), folder / FIGURE)
