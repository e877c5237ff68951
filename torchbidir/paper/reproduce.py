"""Write every figure, and the table of claims."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path

import torch
from tqdm import tqdm

from torchbidir import __version__
from torchbidir.io.atomic import write_text
from torchbidir.io.descriptions import describe
from torchbidir.io.settings import write_json
from torchbidir.io.tables import write_csv
from torchbidir.paper.claims import claims
from torchbidir.paper.drawing import write_figure
from torchbidir.paper.figures import figures_of
from torchbidir.paper.study import Study
from torchbidir.paper.verdicts import Claim, markdown


def reproduce(folder: Path, study: Study, figure_format: str = "png") -> Counter[str]:
    """Write the results into `folder`, each figure as soon as it is done, and count the verdicts."""
    _write_settings(folder / "settings.json", study)
    with tqdm(figures_of(study).items(), unit="figure", disable=None) as progress:
        for name, figure in progress:
            progress.set_description(name)
            write_figure(folder / f"{name}.{figure_format}", *figure(study))
    table = claims(study)
    write_csv(folder / "claims.csv", (row for claim in table for row in _rows(claim)))
    write_text(folder / "claims.md", markdown(table))
    return Counter(claim.verdict for claim in table)


def _write_settings(path: Path, study: Study) -> None:
    content = {
        "torchbidir": __version__,
        "torch": torch.__version__,
        **asdict(study.bench),
        "device": str(study.bench.device),
        "link": type(study.uplink).__name__,
        "uplink": describe(study.uplink.settings()),
        "relay": describe(study.relay.settings()) if study.relay else None,
        "receivers": {name: describe(receiver) for name, receiver in study.receivers.items()},
    }
    write_json(path, content)


def _rows(claim: Claim) -> list[dict[str, object]]:
    return [
        {
            "figure": claim.figure,
            "claim": claim.statement,
            "verdict": claim.verdict,
            "measure": check.measure,
            **check.estimate._asdict(),
            "unit": check.unit,
            "needs_above": check.needs.low,
            "needs_below": check.needs.high,
            "met": check.met,
        }
        for check in claim.checks
    ]
