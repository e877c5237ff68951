"""The folder of a sweep: its table, its figure, and the counts from which it resumes."""

import hashlib
import json
import time
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from torchbidir import checks
from torchbidir.evaluation.tally import Tally
from torchbidir.io.atomic import PathLike, claim_folder
from torchbidir.io.descriptions import describe
from torchbidir.io.receiver_file import own_tensors
from torchbidir.io.settings import check_keys, check_version, naming, read_settings, write_json
from torchbidir.io.sweep_results import Point, Results, describe_run
from torchbidir.io.tables import write_csv

FORMAT, VERSION = "torchbidir-sweep", 1
_WORK_PER_SAVE = 50


class SweepFolder:
    """Keeps `results` on disk as they grow. With `resume`, it first fills them with the saved counts."""

    def __init__(self, path: PathLike, results: Results, resume: bool, overwrite: bool) -> None:
        if resume and overwrite:
            raise ValueError("--resume keeps earlier results and --overwrite replaces them; choose one")
        self.results = results
        self.counts = Path(path).expanduser() / "counts.json"
        resume = resume and self.counts.exists()
        self.folder = claim_folder(path, overwrite or resume, advice="--resume or --overwrite")
        self.settings = [_identify(point, results.batch) for point in results.points]
        if resume:
            with naming(self.counts):
                self._restore(read_settings(self.counts))
        self.due = 0.0

    def save_if_due(self) -> None:
        """Save as often as costs about 2% of the time, so that a killed process loses little."""
        if (began := time.monotonic()) >= self.due:
            self.save()
            self.due = began + _WORK_PER_SAVE * (time.monotonic() - began)

    def save(self, figure: bool = False) -> None:
        """Write the counts and the table, if there is anything in them."""
        rows = self.results.rows()
        if not rows:
            return
        points = [
            {"settings": settings, "counts": {label: asdict(tally) for label, tally in point.tallies.items()}}
            for settings, point in zip(self.settings, self.results.points, strict=True)
            if point.has_begun
        ]
        write_json(self.counts, {"format": FORMAT, "version": VERSION, "points": points})
        write_csv(self.folder / "results.csv", rows)
        if figure:
            from torchbidir.io.plots import save_figure

            save_figure(self.results.figure(), self.folder / "ber.png")

    def _restore(self, content: dict[str, Any]) -> None:
        check_version(content, FORMAT, VERSION)
        check_keys("the file", content, ("format", "version", "points"), required=["points"])
        for saved in content["points"]:
            check_keys("a point", saved, ("settings", "counts"), required=("settings", "counts"))
            matches = [
                p for p, s in zip(self.results.points, self.settings, strict=True) if s == saved["settings"]
            ]
            if not matches:
                raise ValueError(self._difference(saved["settings"]))
            for point in matches:
                check_keys("counts", saved["counts"], point.tallies, required=point.tallies)
                point.tallies = {label: _tally(saved["counts"][label]) for label in point.tallies}

    def _difference(self, saved: Any) -> str:
        """Word how a saved point differs from the nearest one of this sweep."""
        saved = _flatten(saved)
        differences = [
            [f"{key} was {saved.get(key)!r:.40}" for key in saved | now if saved.get(key) != now.get(key)]
            for now in map(_flatten, self.settings)
        ]
        return (
            f"it is of another sweep, in which {', '.join(min(differences, key=len)[:3])}; resume with those "
            "settings, choose another --out, or pass --overwrite"
        )


def _identify(point: Point, batch: int) -> Any:
    """Return everything that a point's counts depend on, as it reads back from JSON."""
    receivers = {}
    for label, receiver in point.experiment.receivers.items():
        receivers[label] = describe(receiver)
        if tensors := own_tensors(receiver):
            receivers[label]["tensors"] = hashlib.sha256(repr(describe(tensors)).encode()).hexdigest()
    run = describe_run(point.experiment, point.experiment.link)
    return json.loads(json.dumps({**run, "batch": int(batch), "receivers": receivers}, default=str))


def _flatten(value: Any, place: str = "") -> dict[str, Any]:
    if not isinstance(value, dict):
        return {place.lstrip("."): value}
    return {key: leaf for name in value for key, leaf in _flatten(value[name], f"{place}.{name}").items()}


def _tally(sums: Any) -> Tally:
    names = [field.name for field in fields(Tally)]
    check_keys("counts", sums, names, required=names)
    tally = Tally(*(checks.integer(name, sums[name], 0, 2**63 - 1) for name in names))
    if not tally.packets_in_error <= tally.errors <= tally.bits >= tally.packets or (
        tally.packets and not tally.bits
    ):
        raise ValueError(f"the counts {sums} contradict each other")
    return tally
