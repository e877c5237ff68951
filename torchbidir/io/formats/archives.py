"""Unpack members of zip and tar archives, after their stated sizes have been checked."""

import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from torchbidir.io.atomic import writing
from torchbidir.io.formats.stored import MAX_STREAMED_BYTES, Refusal, check_members, check_size

_LARGEST_TAR_HEADER = 1 << 16


def zip_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """List the members of an archive that can be unpacked in constant memory."""
    members = archive.infolist()
    check_members(len(members))
    # Python unpacks the other methods with no bound on the memory that one read takes.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise Refusal("it is compressed by a method other than deflate; unpack it first")
    return members


class _BoundedHeader(tarfile.TarInfo):
    def _proc_member(self, archive: tarfile.TarFile) -> Any:
        """Python reads an extended header whole, whatever size it claims."""
        if self.size > _LARGEST_TAR_HEADER and not self.isreg():
            raise Refusal(f"a header in it is larger than the limit of {_LARGEST_TAR_HEADER >> 10} KiB")
        return super()._proc_member(archive)  # type: ignore[misc]


def open_tar(path: Path) -> tarfile.TarFile:
    """Open a tar archive, compressed or not."""
    return tarfile.open(path, tarinfo=_BoundedHeader)


def tar_members(archive: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    """Yield the files of an archive. Each is checked before the archive is unpacked past it."""
    total = 0
    for count, member in enumerate(archive, 1):
        total += member.size
        check_members(count)
        check_size("its content", total, MAX_STREAMED_BYTES)
        if member.isfile():
            yield member


def unpack(packed: IO[bytes], name: str, size: int) -> IO[bytes]:
    """Copy a member of `size` bytes to a temporary file, which lasts until it is closed."""
    check_size(name, size, MAX_STREAMED_BYTES)
    folder = tempfile.gettempdir()
    target = f"{name}, unpacked, to {folder}"
    with writing(target):
        if shutil.disk_usage(folder).free < size:
            raise OSError("there is no room; set TMPDIR to another folder, or unpack the file yourself")
        scratch = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        while piece := packed.read(1 << 20):
            with writing(target):
                scratch.write(piece)
                scratch.flush()
    except BaseException:
        scratch.close()
        raise
    return scratch
