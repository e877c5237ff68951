"""Kernels on disk. Any process may write at any time, and whatever cannot be read is made again."""

import os
import tempfile
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path

_MOST_FILES = 4000


def folder() -> Path:
    if chosen := os.environ.get("TORCHBIDIR_CACHE_DIR"):
        return Path(chosen)
    parent = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(parent or os.path.expanduser("~/.cache"), "torchbidir")


def name(*parts: object) -> str:
    """The name of an entry that depends on `parts`, and on the code that generates kernels."""
    return sha256(repr((_generator(), *parts)).encode()).hexdigest()[:40]


def read(entry: str) -> bytes | None:
    try:
        content = (folder() / entry).read_bytes()
    except OSError:
        return None
    return content[32:] if _seal(entry, content[32:]) == content[:32] else None


def write(entry: str, content: bytes) -> None:
    """Keep `content` if the folder allows it. A reader sees all of it or none."""
    with suppress(OSError):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, temporary = tempfile.mkstemp(dir=folder())
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(entry, content) + content)
            os.replace(temporary, folder() / entry)
        finally:
            Path(temporary).unlink(missing_ok=True)
        entries = list(folder().glob("[0-9a-f]" * 40))
        if len(entries) > _MOST_FILES:
            for oldest in sorted(entries, key=os.path.getmtime)[: _MOST_FILES // 2]:
                oldest.unlink()


def _seal(entry: str, content: bytes) -> bytes:
    return sha256(entry.encode() + content).digest()


@cache
def _generator() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
