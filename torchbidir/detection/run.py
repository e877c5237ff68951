"""Run a receiver over a recording, block by block."""

import inspect
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torchbidir.detection.verdict import Verdict
from torchbidir.io.recordings import Recording
from torchbidir.receivers.least_squares import LeastSquares

MAX_MATRIX_CHIPS = 2048

DECISION = np.dtype([("soft", "<f4"), ("data", "i1")])
"""A bit's soft value, and its decision: 0 where the soft value is not finite or the packet is over."""


class Detection:
    """A receiver's run over a recording. `pilots` [B,P] take the place of the recording's own."""

    def __init__(self, receiver: nn.Module, recording: Recording, pilots: Tensor | None = None) -> None:
        self.receiver, self.recording = receiver, recording
        self.pilots = recording.pilots if pilots is None else pilots
        _check_fit(receiver, recording)
        modulation = getattr(receiver, "modulation", "dbpsk")
        self.verdict = Verdict(type(receiver).__name__, modulation, recording, self.pilots)

    def blocks(self, device: torch.device) -> Iterator[np.ndarray]:
        """Yield the decisions [b,t] or [b,t,2] for each of the recording's blocks, and add to `verdict`."""
        state, pilots, signature = None, self.pilots, self.recording.signature
        for packets, symbols, received in self.recording.blocks():
            with torch.no_grad():
                out = self.receiver(
                    received.to(device),
                    None if pilots is None else pilots[packets, symbols].to(device),
                    signature=None if signature is None else signature[packets].to(device),
                    state=state if symbols.start else None,
                )
            state, soft = out.state, out.soft.cpu()
            self.verdict.add(packets, symbols, soft)
            decisions = np.empty(soft.shape, DECISION)
            decisions["soft"] = soft.numpy()
            decisions["data"] = out.data.cpu().where(soft.isfinite(), 0).numpy()
            decisions["data"][
                np.arange(symbols.start, symbols.stop) >= self.recording.lengths[packets, None]
            ] = 0
            yield decisions


def judge(
    receiver: nn.Module, recording: Recording, device: torch.device, pilots: Tensor | None = None
) -> Verdict:
    """Run a receiver, which must be on `device`, over a recording, and keep nothing but the verdict."""
    detection = Detection(receiver, recording, pilots)
    for _ in detection.blocks(device):
        pass
    return detection.verdict


def _check_fit(receiver: nn.Module, recording: Recording) -> None:
    name, chips = type(receiver).__name__, recording.shape[2]
    if "channel" in inspect.signature(receiver.forward).parameters:
        raise ValueError(f"{name} needs the true channel, which a recording lacks; choose another --receiver")
    if isinstance(receiver, LeastSquares) and chips > MAX_MATRIX_CHIPS:
        raise ValueError(f"{name} takes up to {MAX_MATRIX_CHIPS} chips, got {chips}; use --receiver nlms")
    quadrature = recording.pilots is not None and recording.pilots.is_complex()
    if quadrature and getattr(receiver, "modulation", None) != "dqpsk":
        raise ValueError("the pilots are complex; for DQPSK pass --receiver 'nlms(modulation=dqpsk)'")
