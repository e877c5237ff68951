"""The call that all adaptive receivers share: check the input, set the hyperparameters, run an engine."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor

from torchbidir import checks
from torchbidir.receivers import blocks, inputs, sequence
from torchbidir.receivers.detection import Predictive
from torchbidir.receivers.hyperparameters import Hyperparameter
from torchbidir.receivers.opening import first_heard, with_opening
from torchbidir.receivers.state import Output, State, decide
from torchbidir.receivers.step import Recursion, Values
from torchbidir.receivers.weighting import Weighting


class Receiver(Recursion):
    """The base of adaptive receivers. A new rule overrides `update`, and `start` if it needs more state.

    Args:
        instants: D, from 2 to 8. Two is the differential receiver, three the paper's.
        weighting: None for ρ = 1, `Mixing`, `Switching` or your own `Weighting`.
        symmetric: Differentiate both ends of each pair, which helps in fast fading.
        detector: None for plain differential detection, or `Predictive`.
        modulation: "dbpsk" or "dqpsk".
        engine: "auto", "reference", "numba" or "triton".

    >>> import torchbidir as tb
    >>> class SteepestDescent(tb.Receiver):
    ...     def update(self, state, pairs, weights, values):
    ...         w = state.filter + 0.01 * pairs.descent(weights)
    ...         return state.replace(filter=w / w.norm(dim=1, keepdim=True))
    >>> packets = tb.Uplink().sample(2, symbols=20, seed=0)
    >>> SteepestDescent()(packets.received, signature=packets.signature).soft.shape
    torch.Size([2, 20])
    """

    def __init__(
        self,
        *,
        instants: int = 3,
        weighting: Weighting | None = None,
        symmetric: bool = False,
        detector: Predictive | None = None,
        modulation: str = "dbpsk",
        engine: str = "auto",
    ) -> None:
        super().__init__(instants, weighting, symmetric, detector, modulation)
        self.engine = checks.choice("engine", engine, sequence.ENGINES)

    def forward(
        self,
        received: Tensor,
        pilots: Tensor | None = None,
        *,
        signature: Tensor | None = None,
        state: State | None = None,
        record: Iterable[str] = (),
    ) -> Output:
        """Detect B packets of T symbols.

        Args:
            received: [B, T, M], complex64 or complex128, a row of M chips per symbol, at any level.
            pilots: [B, n] or [n], the first n transmitted symbols of this call. Decisions follow them.
            signature: [B, M] or [M], the wanted user's code. It is read at the start of a stream only.
            state: The state that the previous call returned, to go on with its stream.
            record: Histories to keep: "filter" [B, T, M], after each update; "weights" and "errors"
                [B, T, P]; "outputs" y₀ and "symbols" s₀ [B, T].
        """
        received = inputs.checked_received(received)
        pilots = inputs.checked_pilots(pilots, received, self.modulation == "dqpsk")
        record = inputs.checked_record(record)
        with _full_precision(received):
            received, opening = with_opening(received)
            state = self.init(opening, signature) if state is None else self._resume(state, opening)
            if received.numel():
                trace, state = self._run(state, received, pilots, record)
            else:
                trace, state = self._run_empty(state, received, record)
        soft = trace.pop("soft")
        return Output(soft, decide(soft), state, trace)

    def init(self, received: Tensor, signature: Tensor | None = None) -> State:
        """The state before the stream that begins with `received` [B, T, M]."""
        received = inputs.checked_received(received)
        signature = inputs.checked_signature(signature, received)
        if self.ends.device != received.device:
            raise ValueError(
                f"received is on {received.device}, but the receiver is on {self.ends.device}; "
                f"use receiver.to('{received.device}')"
            )
        first = first_heard(received)
        recent = first.new_zeros(len(first), max([0, *[sum(need) - 1 for need in self._readers()]]))
        starting = {name: value for name, value in self.hyperparameters().items() if value.at_start}
        values = blocks.evaluate(starting, first[:, None], 0, recent)
        state = self.start(first, signature, {name: value[:, 0] for name, value in values.items()})
        return state.replace(recent=recent)

    def values(self, state: State, received: Tensor) -> Values:
        """Each hyperparameter for the next symbols `received` [B, t, M], as [B or 1, t or 1, ...]."""
        running = {name: value for name, value in self.hyperparameters().items() if not value.at_start}
        values = blocks.evaluate(running, received, state.position, state.recent)
        if self.detector is not None and self.detector.adaptive:
            channel = blocks.before_block(self.detector, state.position, state.recent)
            taps, shrinkage = values["detector.taps"], values["detector.shrinkage"]
            values["detector.taps"] = self.detector.fit(channel, taps, shrinkage)
        return values

    def hyperparameters(self) -> dict[str, Hyperparameter]:
        """Every hyperparameter by name, such as "step_size" or "weighting.forgetting"."""
        parts = self.named_modules(remove_duplicate=False)
        return {name: part for name, part in parts if isinstance(part, Hyperparameter)}

    def freeze(self, *names: str) -> Self:
        """Keep the named hyperparameters as they are in training. `requires_grad_()` undoes it."""
        known = self.hyperparameters()
        for name in [checks.choice("the hyperparameter to freeze", name, known) for name in names]:
            known[name].requires_grad_(False)
        return self

    def engine_for(self, received: Tensor) -> str:
        """The engine that a call on `received` takes: "reference", "numba" or "triton"."""
        return sequence.engine_for(self, inputs.checked_received(received))

    def _readers(self) -> list[tuple[int, int]]:
        """The interval and memory of each part that reads the receiver's outputs."""
        parts: list[Any] = [value.source for value in self.hyperparameters().values()]
        if self.detector is not None and self.detector.adaptive:
            parts.append(self.detector)
        return [(part.interval, getattr(part, "memory", 0)) for part in parts if hasattr(part, "interval")]

    def _resume(self, state: State, received: Tensor) -> State:
        if not isinstance(state, State):
            raise TypeError(
                f"state must be the .state of an earlier call's result, got {type(state).__name__}"
            )
        inputs.check_field("filter", state.filter, received.new_empty(len(received), received.shape[2]))
        # Until something is heard the filter is the signature, which a fresh start needs again.
        silent = state.power == 0
        fresh = self.init(received, None if state.tracked else torch.where(silent[:, None], state.filter, 1))
        inputs.check_state(state, fresh)
        # A stream that has been silent so far takes its level from the first row heard, as it would uncut.
        if not inputs.inspectable(silent) or silent.any():
            state = state.map(
                lambda old, new: torch.where(silent.view(-1, *[1] * (old.ndim - 1)), new, old), fresh
            )
        if state.correlation.ndim == 3:
            # Kernels read one triangle, so only the Hermitian part may matter, to the gradient as well.
            state = state.replace(correlation=(state.correlation + state.correlation.mH) / 2)
        return state

    def _run(
        self, state: State, received: Tensor, pilots: Tensor, record: tuple[str, ...]
    ) -> tuple[dict[str, Tensor], State]:
        lengths = blocks.block_lengths(
            state.position, received.shape[1], [interval for interval, _ in self._readers()]
        )
        traces = []
        for block in received.split(lengths, 1) if len(lengths) > 1 else (received,):
            known, pilots = pilots[:, : block.shape[1]], pilots[:, block.shape[1] :]
            trace, state = sequence.run(self, state, block, known, self.values(state, block), record)
            traces.append(trace)
        if len(traces) == 1:
            return traces[0], state
        return {name: torch.cat([trace[name] for trace in traces], 1) for name in traces[0]}, state

    def _run_empty(
        self, state: State, received: Tensor, record: tuple[str, ...]
    ) -> tuple[dict[str, Tensor], State]:
        """No packets or no symbols: one step on silence tells the shapes and types of the results."""
        batch, length, chips = received.shape
        silence = received.new_zeros(batch, 1, chips)
        trace = sequence.run_empty(self, state, silence, self.values(state, silence), record)
        empty = {name: rows.expand(batch, length, *rows.shape[2:]) for name, rows in trace.items()}
        return empty, state.replace(position=state.position + length)


def _full_precision(received: Tensor) -> AbstractContextManager[Any]:
    kind = received.device.type
    return nullcontext() if kind == "meta" else torch.autocast(kind, enabled=False)
