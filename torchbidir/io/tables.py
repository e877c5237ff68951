"""CSV files in which text stays text."""

import csv
import io
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from torchbidir.io.atomic import PathLike, atomic_write


def write_csv(path: PathLike, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows atomically, as UTF-8, under a header of the first row's keys. Rows are not kept."""
    rows = iter(rows)
    first = next(rows, None)
    if first is None:
        raise ValueError(f"there are no rows to write to {path}")
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_cell, first))
        writer.writerows([_cell(row[column]) for column in first] for row in chain([first], rows))
        text.detach()


def _cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value
