"""Writes that either finish or leave the earlier file as it was."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

PathLike = str | os.PathLike[str]


class WriteError(OSError):
    """A file could not be written; the message names it and the cause."""

    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a new binary file that takes the place of `path` only when the block ends without an error.

    Missing folders are made.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    # The name is short, so that it fits wherever the target's does.
    draft = target.parent / f".{uuid4().hex}.part"
    try:
        with writing(path):
            if target.exists() and not target.is_file():
                raise OSError("it is a folder or a device; give the name of a file")
            target.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Word an operating system error, such as a full disk, as a failure to write `path`."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        in_the_way = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "a file stands where a folder is needed" if in_the_way else error.strerror or str(error)
        raise WriteError(error.errno, cause, os.fspath(path)) from error


def write_text(path: PathLike, text: str) -> None:
    """Write `text` atomically, as UTF-8."""
    with atomic_write(path) as file:
        file.write(text.encode())
