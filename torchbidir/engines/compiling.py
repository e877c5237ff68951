"""A kernel under `torch.compile` and `torch.export`. Importing this loads PyTorch's compiler."""

import ctypes
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from torchbidir.engines import kernels, operator
from torchbidir.engines.kernel import Kernel
from torchbidir.engines.kernels import Use


def kernel_for(module: nn.Module, use: Use) -> Kernel | str:
    """As `kernels.kernel_for`, which the compiler must run and not trace."""
    # The compiler never sees the step. Reading the attributes here makes it start again if one changes.
    settings = [x for part in module.modules() for x in attributes(part).values() if not torch.is_tensor(x)]
    recurrence: Any = use.recurrence
    found = _found(id(module), tuple(settings), type(recurrence), tuple(recurrence), tuple(use)[1:])
    return found if isinstance(found, str) else Kernel(*found)


def attributes(module: nn.Module) -> dict[str, Any]:
    """The tensors, integers and strings of `vars(module)`, which PyTorch 2.11's compiler cannot walk."""
    return {name: getattr(module, name) for name in _attribute_names(id(module))}


@torch.compiler.assume_constant_result
def _attribute_names(address: int) -> tuple[str, ...]:
    return tuple(name for name, x in vars(_at(address)).items() if isinstance(x, Tensor | int | str))


def _at(address: int) -> nn.Module:
    return ctypes.cast(address, ctypes.py_object).value


@torch.compiler.assume_constant_result
def warn_once(name: str, reason: str) -> None:
    kernels.warn_once(name, reason)


@torch.compiler.assume_constant_result
def _found(address: int, _: Any, kind: Any, fields: tuple[Any, ...], rest: tuple[Any, ...]) -> Any:
    module = weakref.ref(_at(address))

    def find() -> Kernel | str | None:
        return None if (alive := module()) is None else kernels.kernel_for(alive, Use(kind(*fields), *rest))

    found = find()
    if not isinstance(found, Kernel):
        return found
    if not torch.compiler.is_exporting():
        # Any other change, as of a global or of the code, is noticed when the compiled graph runs.
        found = found._replace(watch=operator.watch(lambda first=found: find() in (first, None)))  # type: ignore[misc]
    return tuple(found)
