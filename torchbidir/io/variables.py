"""Tell a recording's format, and find its arrays by name."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchbidir.io.formats.numpy_files import npy_variables, npz_variables, raw_variables
from torchbidir.io.formats.stored import MAX_LOADED_BYTES, Stored, Variables, check_size
from torchbidir.io.settings import suggest

RAW_SUFFIXES = (".bin", ".c64", ".cf32", ".cfile", ".dat", ".fc32", ".iq", ".raw", "")
_ROLES = ("received", "pilots", "signature", "symbols", "data", "soft")


def list_variables(path: Path) -> Variables:
    """List the arrays in a file. Its first bytes say more about its format than its extension."""
    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if not start:
        raise ValueError("the file is empty")
    if suffix in (".sigmf", ".sigmf-meta", ".sigmf-data"):
        from torchbidir.io.formats.sigmf_files import sigmf_variables

        return sigmf_variables(path)
    if start.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if start.startswith(b"PK\x03\x04") or suffix == ".npz":
        return npz_variables(path)
    if start.startswith((b"MATLAB", b"\x89HDF")) or suffix == ".mat":
        from torchbidir.io.formats.matlab import mat_variables

        return mat_variables(path)
    if suffix in RAW_SUFFIXES:
        return raw_variables(path)
    if suffix == ".npy":
        return npy_variables(path)
    raise ValueError(
        f"{suffix} is not a format of recording; use .npz, .npy, .mat, .sigmf-meta, .sigmf or raw "
        f"complex64 ({' '.join(RAW_SUFFIXES).strip()})"
    )


def find(variables: Variables, name: str, flag: str) -> str | None:
    """Return the variable of that name in any letter case, if there is one."""
    matches = [name] if name in variables else [key for key in variables if key.lower() == name.lower()]
    if len(matches) > 1:
        raise ValueError(f"it holds both {matches[0]!r} and {matches[1]!r}; choose one with {flag}")
    return matches[0] if matches else None


def open_main(variables: Variables, role: str, flag: str, name: str | None = None) -> Stored:
    """Open the variable called `name`; by default the one called `role`, or else the only candidate."""
    found = find(variables, name or role, flag)
    if name and not found:
        raise ValueError(f"it holds no variable {name!r}; {suggest(name, variables)}")
    candidates = [found] if found else [key for key in variables if key.lower() not in _ROLES]
    if len(variables) == 1 and role != "received":
        candidates = list(variables)
    if len(candidates) != 1:
        held = ", ".join(variables) or "none"
        raise ValueError(f"it holds no variable {role!r}; choose one with {flag} (it holds {held})")
    stored = variables[candidates[0]]()
    stored.check_numeric(candidates[0])
    return stored


def load_companion(variables: Variables, role: str, source: Any) -> np.ndarray | None:
    """Load the pilots, signature or symbols, or return None if there are none.

    `source` is a variable's name, another file, an array, "none", or None for the variable called `role`.
    """
    stored = _open_companion(variables, role, source)
    if stored is None or not stored.size:
        return None
    stored.check_numeric(role)
    check_size(role, 16 * stored.size, MAX_LOADED_BYTES)
    values = stored.numbers((slice(None),) * len(stored.shape))
    if not np.isfinite(values).all():
        position = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ValueError(f"{role} holds NaN or infinity at index {position}, counting from 0")
    return values.astype(bool) if stored.dtype.kind == "b" else values


def _open_companion(variables: Variables, role: str, source: Any) -> Stored | None:
    flag = f"--{role}"
    if source is None:
        if found := find(variables, role, flag):
            return variables[found]()
        for name in variables:
            if role != "symbols" and get_close_matches(name.lower(), [role], cutoff=0.8):
                raise ValueError(f"it holds {name!r} but no {role!r}; pass {flag} {name}, or {flag} none")
        return None
    if not isinstance(source, str | Path):
        return Stored.of(np.asarray(source.numpy(force=True) if isinstance(source, Tensor) else source))
    if isinstance(source, str) and (found := find(variables, source, flag)):
        return variables[found]()
    if str(source).lower() == "none":
        return None
    if not Path(source).is_file():
        raise ValueError(f"{flag} {source} is neither a file nor a variable; {suggest(source, variables)}")
    try:
        return open_main(list_variables(Path(source)), role, "a file that holds it alone")
    except ValueError as error:
        raise ValueError(f"{flag} {source}: {error}") from error
