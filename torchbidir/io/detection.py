"""Run a receiver over a recording, block by block."""

import inspect
from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

from torchbidir.io.recordings import Recording
from torchbidir.receivers.least_squares import LeastSquares

MAX_MATRIX_CHIPS = 2048

DECISION = np.dtype([("soft", "<f4"), ("data", "i1")])
"""One bit's soft value and decision. The decision is 0 where the soft value is not finite."""


def detect(receiver: nn.Module, recording: Recording, device: torch.device) -> Iterator[np.ndarray]:
    """Yield the decisions [b,t] or [b,t,2] for each of the recording's blocks."""
    _check_fit(receiver, recording)
    state = None
    for packets, symbols, received in recording.blocks():
        pilots, signature = recording.pilots, recording.signature
        with torch.no_grad():
            out = receiver(
                received.to(device),
                None if pilots is None else pilots[packets, symbols].to(device),
                signature=None if signature is None else signature[packets].to(device),
                state=state if symbols.start else None,
            )
        state = out.state
        decisions = np.empty(out.soft.shape, DECISION)
        decisions["soft"] = out.soft.cpu().numpy()
        decisions["data"] = out.data.where(out.soft.isfinite(), 0).cpu().numpy()
        yield decisions


def _check_fit(receiver: nn.Module, recording: Recording) -> None:
    name, chips = type(receiver).__name__, recording.shape[2]
    if "channel" in inspect.signature(receiver.forward).parameters:
        raise ValueError(f"{name} needs the true channel, which a recording lacks; choose another --receiver")
    if isinstance(receiver, LeastSquares) and chips > MAX_MATRIX_CHIPS:
        raise ValueError(f"{name} takes up to {MAX_MATRIX_CHIPS} chips, got {chips}; use --receiver nlms")
    quadrature = recording.pilots is not None and recording.pilots.is_complex()
    if quadrature and getattr(receiver, "modulation", None) != "dqpsk":
        raise ValueError("the pilots are complex; for DQPSK pass --receiver 'nlms(modulation=dqpsk)'")
