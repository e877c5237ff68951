"""What a receiver carries from one symbol to the next, and what a call returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor
from torch.utils import _pytree as pytree


@dataclass(frozen=True)
class State:
    """All that a receiver knows of B streams. A field that it does not use has shape [B, 0].

    With M chips, P pairs and a step that reads H earlier symbols:

    Attributes:
        filter: [B, M], w.
        window: [B, H, M], the last rows received, oldest first.
        symbols: [B, H], their pilots or decisions, newest first; 0 for silence and before the stream.
        residual, residual_count: [B], the running sum of |y₀ − a·y₁|², and of its weights.
        power: [B], the input's running energy; 0 until something is heard.
        weights: [B, P], mixing's ρ.
        thresholds, differences: [B, P] and [B, m, P], switching's T and its last m values of P.
        anchor: [B, M], NLMS's signature, given or tracked.
        decays: [B, lag], the forgetting factors that `correlation` has yet to take.
        cross: [B, P, M], each pair's t.
        correlation: [B, M, M], S as it was `lag` symbols ago; for RLS its inverse.
        recent: [B, L], oldest first, the channel estimates that controllers and adaptive taps read.
        extra: Tensors [B, ...] of a subclass's own.
        position: Symbols taken so far.
        tracked: Whether the stream began with no signature.

    >>> import torchbidir as tb
    >>> receiver, packets = tb.BidirectionalNLMS(), tb.Uplink().sample(2, symbols=50, seed=0)
    >>> state = receiver(packets.received[:, :20], signature=packets.signature).state
    >>> receiver(packets.received[:, 20:], state=state.detach()).state.position
    50
    """

    filter: Tensor
    window: Tensor
    symbols: Tensor
    residual: Tensor
    residual_count: Tensor
    power: Tensor
    weights: Tensor
    thresholds: Tensor
    differences: Tensor
    anchor: Tensor
    decays: Tensor
    cross: Tensor
    correlation: Tensor
    recent: Tensor
    extra: dict[str, Tensor]
    position: int
    tracked: bool

    def replace(self, **changes: Any) -> "State":
        """A copy with some fields changed."""
        return replace(self, **changes)

    def detach(self) -> "State":
        """The same state with no history, which truncates backpropagation here."""
        return self.map(Tensor.detach)

    def map(self, function: Callable[..., Tensor], *others: "State") -> "State":
        """Apply `function` to each tensor, and with it to the same tensor of `others`."""
        states = (self, *others)
        changes: dict[str, Any] = {name: function(*[getattr(s, name) for s in states]) for name in TENSORS}
        extra = {name: function(*[s.extra[name] for s in states]) for name in self.extra}
        return replace(self, extra=extra, **changes)


@dataclass(frozen=True)
class Output:
    """The result of a call. That of a single step has no T axis.

    Attributes:
        soft: [B, T], close to log P(a = +1)/P(a = −1); [B, T, 2] for DQPSK.
        data: Its sign, ±1.
        state: Pass it to the next call to go on with the stream.
        history: What `record` asked for, each [B, T, ...].
    """

    soft: Tensor
    data: Tensor
    state: State
    history: dict[str, Tensor]


def decide(soft: Tensor) -> Tensor:
    """The sign of `soft`, with +1 for a tie, and no gradient."""
    return soft.detach().sign().add_(0.5).sign_()


TENSORS = tuple(field.name for field in fields(State) if field.type is Tensor)

# As pytrees, both pass through torch.func transforms.
pytree.register_pytree_node(
    State,
    lambda state: ([getattr(state, name) for name in (*TENSORS, "extra")], (state.position, state.tracked)),
    lambda children, static: State(*children, *static),
)
pytree.register_pytree_node(
    Output, lambda out: ([out.soft, out.data, out.state, out.history], None), lambda parts, _: Output(*parts)
)
