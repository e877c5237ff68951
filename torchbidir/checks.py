"""Argument checks whose errors name the argument and what was expected."""

import math
import reprlib
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer {span(low, high)}, got {value!r}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be an integer {span(low, high)}, got {value}")
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return `value` if it is a finite real number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number {span(low, high)}, got {value!r}")
    if not (low <= float(value) <= high and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number {span(low, high)}, got {value}")
    return float(value)


def real_numbers(name: str, value: Any) -> Tensor:
    """Return a number, nested lists, an array or a tensor as a new double-precision tensor on the CPU."""
    if isinstance(value, Tensor):
        value = value.tolist()
    try:
        array = np.array(value)
    except (ValueError, RuntimeError, TypeError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {reprlib.repr(value)}")
    return torch.from_numpy(array.astype(np.float64))


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`; suggest the nearest if it is not."""
    if isinstance(value, str) and value in options:
        return value
    nearest = get_close_matches(str(value).lower(), options, n=1)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}{hint}")


def tensor(name: str, value: Any) -> Tensor:
    """Return `value` if it is a tensor."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(value).__name__}; convert it with torch.as_tensor"
        )
    return value


def span(low: float, high: float) -> str:
    """Word a closed range for an error message."""
    return f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
