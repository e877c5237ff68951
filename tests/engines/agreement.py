"""What every fused engine is held to: the reference's outputs, state and gradients, for each option."""

import torch

import torchbidir as tb
from torchbidir.receivers.inputs import HISTORIES


def ramp(low, high):
    return tb.Schedule([low, high], times=[0, 30])


OPTIONS = {
    "nlms": lambda: tb.BidirectionalNLMS(0.2),
    "nlms-differential-mixing": lambda: tb.BidirectionalNLMS(0.2, instants=2, weighting=tb.Mixing()),
    "nlms-power-mixing": lambda: tb.BidirectionalNLMS(
        0.3, "power", weighting=tb.Mixing(0.8, [0.5, 0.3, 0.2])
    ),
    "nlms-switching": lambda: tb.BidirectionalNLMS(0.2, weighting=tb.Switching(1.5, 0.6, 3), symmetric=True),
    "nlms-eight": lambda: tb.BidirectionalNLMS(
        ramp(0.5, 0.1), instants=8, weighting=tb.Mixing(ramp(0.5, 0.9))
    ),
    "nlms-predictive": lambda: tb.BidirectionalNLMS(detector=tb.Predictive(4, [1.2, -0.3, 0.2, -0.1])),
    "nlms-controller": lambda: tb.BidirectionalNLMS(
        tb.Controller(0.2, 2, interval=7, memory=9, weights=torch.linspace(-0.5, 0.5, 14).view(2, 7))
    ),
    "nlms-conventional": lambda: tb.ConventionalNLMS(0.3),
    "nlms-matched": lambda: tb.MatchedFilter(detector=tb.Predictive(2, [1.5, -0.6])),
    "cg": lambda: tb.BidirectionalCG(0.95, 3),
    "cg-differential": lambda: tb.BidirectionalCG(0.95, 1, instants=2),
    "cg-mixing": lambda: tb.BidirectionalCG(ramp(0.8, 0.99), 2, weighting=tb.Mixing(0.8), symmetric=True),
    "cg-switching": lambda: tb.BidirectionalCG(0.95, 2, instants=4, weighting=tb.Switching(1.5, 0.6, 3)),
    "cg-unfolded": lambda: tb.BidirectionalCG(
        0.95, 2, unfolded=True, step_factors=[1.2, 0.7], direction_factors=[0.6]
    ),
    "cg-adaptive": lambda: tb.BidirectionalCG(
        0.95, 2, detector=tb.Predictive(3, adaptive=True, shrinkage=0.01, interval=9, memory=12)
    ),
    "cg-conventional": lambda: tb.ConventionalCG(0.95, 2),
    "rls": lambda: tb.BidirectionalRLS(0.95),
    "rls-differential": lambda: tb.BidirectionalRLS(0.95, instants=2),
    "rls-mixing": lambda: tb.BidirectionalRLS(
        ramp(0.8, 0.99), instants=4, weighting=tb.Mixing(), symmetric=True
    ),
    "rls-switching": lambda: tb.BidirectionalRLS(0.95, weighting=tb.Switching(1.5, 0.6, 3)),
    "rls-conventional": lambda: tb.ConventionalRLS(0.95),
}

MORE_OPTIONS = {
    "nlms-dqpsk": lambda: tb.BidirectionalNLMS(modulation="dqpsk", detector=tb.Predictive(2, [1.2, -0.3])),
    "nlms-rake": lambda: tb.BidirectionalNLMS(fingers=2, detector=tb.Predictive(2, [1.2, -0.3])),
    "cg-anchored": lambda: tb.BidirectionalCG(0.95, 2, constraint="anchor", weighting=tb.Mixing()),
    "rls-anchored": lambda: tb.BidirectionalRLS(0.95, constraint="anchor"),
    "rls-rake": lambda: tb.BidirectionalRLS(0.95, fingers=3, weighting=tb.Mixing(), modulation="dqpsk"),
}
"""These need a signature."""


def results(receiver, engine, packets, *, pilots=10, signature=True, cut=None):
    """Every output and gradient of a run by name. With `cut`, `engine` takes over a stream at that symbol."""
    receiver = receiver.replace(engine=engine).to(packets.received.device)
    leaves = {"received": packets.received.clone().requires_grad_()}
    if signature:
        leaves["signature"] = packets.signature.clone().requires_grad_()
    received, known, state = leaves["received"], packets.symbols[:, :pilots], None
    if cut is not None:
        first = receiver.replace(engine="reference")
        state = first(received[:, :cut], known[:, :cut], signature=leaves.get("signature")).state
        state = state.map(lambda field: field.detach().clone().requires_grad_())
        leaves |= {f"incoming {name}": field for name, field in _tensors(state).items()}
        received, known = received[:, cut:], known[:, cut:]
    out = receiver(received, known, signature=leaves.get("signature"), state=state, record=HISTORIES)

    found = {"soft": out.soft, **out.history, **{f"state {k}": v for k, v in _tensors(out.state).items()}}
    generator = torch.Generator().manual_seed(0)
    loss = sum(
        (torch.randn(value.shape, dtype=value.dtype, generator=generator).to(value.device) * value).sum().real
        for value in found.values()
        if value.is_floating_point() or value.is_complex()
    )
    leaves |= dict(receiver.named_parameters())
    gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    return found | {f"gradient of {name}": gradient for name, gradient in zip(leaves, gradients, strict=True)}


def assert_agree(found, expected, tolerance=1e-8):
    """Each result is within `tolerance` of the largest of its expected values."""
    assert found.keys() == expected.keys()
    errors = {
        name: ((found[name] - want).abs().max() / want.abs().max().clamp(min=1e-3)).item()
        for name, want in expected.items()
    }
    assert {name: error for name, error in errors.items() if not error <= tolerance} == {}


def with_silence(packets):
    """The first packet starts late, and the last has a gap."""
    received = packets.received.clone()
    received[0, :3] = 0
    received[-1, 14:17] = 0
    return packets._replace(received=received)


def _tensors(state):
    fields = vars(state) | state.extra
    return {name: field for name, field in fields.items() if torch.is_tensor(field) and field.numel()}
