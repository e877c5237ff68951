"""Defining operators in PyTorch's namespace `torchbidir`."""

from collections.abc import Callable
from typing import Any

import torch

LIBRARY = torch.library.Library("torchbidir", "DEF")


def register(name: str, function: Callable[..., Any], fake: Callable[..., Any] | None = None) -> Any:
    """The operator that runs `function`. `fake` gives its results' shapes to `torch.compile`."""
    # `torch.library.custom_op` would import the compiler on its first call, which takes seconds.
    schema = torch.library.infer_schema(function, mutates_args=())
    LIBRARY.define(name + schema, tags=torch.Tag.pt2_compliant_tag)
    LIBRARY.impl(name, function, "CompositeExplicitAutograd")
    if fake is not None:
        torch.library.register_fake(f"torchbidir::{name}", fake, lib=LIBRARY)
    return getattr(torch.ops.torchbidir, name).default
