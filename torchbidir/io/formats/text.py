"""Tables of numbers as text, with any usual separator, header and spelling of complex numbers."""

import io
import json
import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from torchbidir.io.formats.stored import Stored, Variables, join

MAX_TEXT_BYTES = 64 << 20
_MOST_TITLE_LINES = 1000
_INSPECTED_LINES = 2000

_UNSIGNED = r"(?:\d++(?:[.,]\d*+)?|\.\d++)(?:e[-+]?\d++)?"
_PLAIN = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?"
_SPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in (
        (rf"\( *({_PLAIN}) *, *({_PLAIN}) *\)", r"\1+\2j"),  # (1,2), of C++, Fortran and Octave
        (r"(?<=[\d.]) ?\*? ?(?:im|i|j)\b", "j"),  # 2i, 2*I and 2im
        (r"(?<![a-z\d.])[ij]\*?(\d++\.?\d*+(?:e[-+]?\d++)?)", r"\1j"),  # j2
        (r"(?<![a-z])(?-i:i)\b", "j"),
        (rf"(?<=[\d.]) ?([-+]) +(?=-?{_UNSIGNED}j)", r"\1"),  # 1 + 2j
        (r"\+([-+])", r"\1"),
    )
]
_CHARACTERS = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}", " ")
    | dict.fromkeys("\"'[]{}\ufeff\x1a\N{ZERO WIDTH SPACE}", "")
)
# A spreadsheet's #N/A or #DIV/0! is a missing value, which must not pass for a comment.
_COMMENT = re.compile(r"(?:^|\s)(?:#(?!N/A|[A-Z/0]+[!?])|%|//)")
_REAL_NAME = re.compile(r"(.*[\W_])?(i|re|real|in.?phase)([\W_].*)?")
_IMAGINARY_NAME = re.compile(r"(.*[\W_])?(q|im|imag|imaginary|quadrature)([\W_].*)?")
_POLAR_NAME = re.compile(r"(phase|angle|arg)\b.*")

Line = tuple[int, str]


def looks_like_text(start: bytes) -> bool:
    """Whether a file's first bytes are text with digits in it. Samples have control characters."""
    text = start.decode(json.detect_encoding(start), "replace")
    plain = sum(character.isascii() for character in text) > 0.8 * len(text)
    return plain and bool(re.search(r"\d", text)) and not re.search(r"[\0-\x08\x0e-\x19\x1b-\x1f\x7f]", text)


def text_variables(path: Path) -> Variables:
    """List the one table of a text file."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(
            f"it is past the limit of {MAX_TEXT_BYTES >> 20} MiB for text; save it as .npy, .mat or raw"
        )
    lines = _lines(path.read_bytes())
    header, first = _skip_titles(lines)
    inspected = [first, *islice(lines, _INSPECTED_LINES)]
    separator, decimal_comma = _dialect([line for _, line in inspected], header)
    if _numbers_the_columns(inspected, separator):
        header, inspected = "", inspected[1:]
    table = _table(chain(inspected, lines), separator, decimal_comma)
    table = _samples(table, [name.strip().lower() for name in header.split(separator)])
    return {"received": lambda: Stored.of(table)}


def _lines(raw: bytes) -> Iterator[Line]:
    """Yield the numbered lines that hold something."""
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")  # Code pages differ in the words of a header only.
    if re.search(r"^# name: .*\s+# type: ", text[:4096], re.MULTILINE):
        raise ValueError("it is in Octave's text format; save it with -v7, as in save('-v7', 'file.mat')")
    text = re.sub(r"\] *+,? *+\[", "\n", re.sub(r"\r++\n?", "\n", text)).translate(_CHARACTERS)
    for number, line in enumerate(io.StringIO(text), 1):
        if line.strip(" \t\n,;|"):
            yield number, line.strip(" \n")


def _skip_titles(lines: Iterator[Line]) -> tuple[str, Line]:
    """Return the last line of words before the numbers, and the first line of numbers."""
    header = ""
    for number, line in islice(lines, _MOST_TITLE_LINES):
        fields = re.findall(r"[^\s,;|]+", _respell(_uncomment(line[:1000])))[:20]
        # A line of numbers with a slip in it must be reported, not skipped as a title.
        numeric = sum(bool(re.fullmatch(r"\W*(\.?\d.*|nan|inf|j)", field, re.IGNORECASE)) for field in fields)
        begins_with_word = bool(fields) and not re.match(r"\W|\d|nan|inf|j\b", fields[0], re.IGNORECASE)
        if numeric and 2 * numeric >= len(fields) + 4 * begins_with_word:
            return header, (number, line)
        header = line.lstrip("#%/ ")
    raise ValueError("it holds no lines of numbers")


def _uncomment(line: str) -> str:
    return _COMMENT.split(line, maxsplit=1)[0]


def _respell(line: str) -> str:
    if re.search(r"[ijIJ(]", line):
        for pattern, replacement in _SPELLINGS:
            line = pattern.sub(replacement, line)
    return line


def _dialect(lines: list[str], header: str) -> tuple[str | None, bool]:
    """Return the separator, or None for spaces, and whether a comma is the decimal mark."""
    lines = [
        line for line in (_respell(_uncomment(line[:10_000])).rstrip(",;| \t") for line in lines) if line
    ]
    text = "\n".join(lines)
    separator = next((mark for mark in ";|" if mark in text), None)
    if "," not in text:
        return separator or ("\t" if "\t" in text and " " not in text else None), False
    if separator is None and ("." in text or re.search(r",\D|,\d++(?:e[-+]?\d++)?,", text, re.IGNORECASE)):
        return ",", False
    if separator or re.search(r"[\dj][ \t]+[-+]?\d", text):
        grouped = re.findall(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?!\d)", text)
        if len(grouped) == text.count(",") and re.search(r"(?<![\d,])\d{2,3}(?![\d,])", text):
            raise ValueError(
                f"{grouped[0]} may have a decimal comma or a thousands mark; save it with neither"
            )
        return separator, True
    if "," in header:
        return ",", False
    if re.search(r"-0,|,0\d|,\d+[-+]", text) or not all("," in line for line in lines):
        return None, True
    if re.fullmatch(r"(-?[01],[01]\n?)+", text) and ",1" in text:
        return ",", False
    raise ValueError(
        f"{lines[0]!r:.40} may be one number or two; write decimals with a point, or put the header I,Q above"
    )


def _numbers_the_columns(lines: list[Line], separator: str | None) -> bool:
    """Whether the first line is 0, 1, 2, …, as pandas heads columns that have no names."""
    (number, line), rest = lines[0], lines[1:]
    fields = [field.strip() for field in line.split(separator)]
    names = fields[not fields[0] :]
    if not rest or names != [str(column) for column in range(len(names))]:
        return False
    if len(names) > 2 or not fields[0]:
        return True
    if all("." in other for _, other in rest):
        raise ValueError(
            f"line {number}, {line!r}, may be a header or numbers; delete it, or write its 0 as 0.0"
        )
    return False


def _table(lines: Iterator[Line], separator: str | None, decimal_comma: bool) -> np.ndarray:
    values, width, rows = array("d"), 0, 0
    for number, line in lines:
        line = _respell(_uncomment(line)).rstrip(",;| \t")
        if not line:
            continue
        count = 0
        for count, field in enumerate(
            (line.replace(",", ".") if decimal_comma else line).split(separator), 1
        ):
            try:
                value = complex(field)
            except ValueError:
                value = _spaced(field, number, count)
            values.extend((value.real, value.imag))
        if rows and count != width:
            raise ValueError(f"line {number} has {count} numbers, but the lines before it have {width}")
        width, rows = count, rows + 1
    table = np.frombuffer(values, complex).reshape(rows, width)
    return table if table.imag.any() else table.real


def _spaced(field: str, line: int, column: int) -> complex:
    """Read a number such as "1 -2j", which has a space inside."""
    try:
        return complex(re.sub(r"(?<=\S) ?([-+]) *", r"\1", field))
    except ValueError:
        what = f"{field.strip()!r:.40} is not a number" if field.strip() else "the cell is empty"
        raise ValueError(f"line {line}, column {column}: {what}") from None


def _samples(table: np.ndarray, names: list[str]) -> np.ndarray:
    """Join the columns that the header calls I and Q, or else drop a first column that counts the rows."""
    if len(names) == table.shape[1] and not np.iscomplexobj(table):
        real, imaginary = (
            [column for column, name in enumerate(names) if pattern.fullmatch(name)]
            for pattern in (_REAL_NAME, _IMAGINARY_NAME)
        )
        if len(real) == len(imaginary) > 0:
            return join(table[:, real], table[:, imaginary])
        if any(_POLAR_NAME.fullmatch(name) for name in names):
            raise ValueError("its columns are magnitude and phase; save the real and imaginary parts")
    with np.errstate(all="ignore"):
        steps = np.diff(table[:, 0].real)
        counts = len(steps) >= 3 and steps.min() > 0 and steps.max() < 1.5 * steps.min()
    return table[:, 1:] if counts and table.shape[1] > 1 else table
